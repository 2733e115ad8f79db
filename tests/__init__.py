import jax

jax.config.update("jax_num_cpu_devices", 3)  # Before anything starts the backend.
