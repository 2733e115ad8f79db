site_name: vmfjax
site_description: The von Mises-Fisher distribution in JAX.
strict: true
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
hooks: [tools/site.py]
watch: [vmfjax, notebooks]
extra_css: [site.css]

theme:
  name: material
  font: false # Neither building nor reading the site needs a network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            allow_inspection: false
            docstring_section_style: list
            filters: ["!^_", "!^tree_", "!^closed_form_kl$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - First steps: index.md
  - The idea: idea.md
  - Guides:
      - VAEs: vae.md
      - Clustering: clustering.md
      - Input and large data: data.md
      - Using a fit: serving.md
      - Recipes: recipes.md
      - Training by gradient: training.md
      - Transformations and padding: composition.md
      - Uncertainty and many fits: uncertainty.md
      - Cones, filters and many classes: distribution.md
      - scikit-learn: sklearn.md
      - NumPyro: numpyro.md
      - Coming from another library: migration.md
      - Upgrading: upgrading.md
  - Notebooks:
      - Topics in sentences: notebooks/sentences.md
      - Documents: notebooks/documents.md
      - A few labels: notebooks/few_labels.md
      - Cities on the globe: notebooks/globe.md
      - A peak on a base: notebooks/peak.md
      - Cities by name: notebooks/city_names.md
      - VAEs: notebooks/vae.md
      - A likelihood: notebooks/likelihood.md
      - A learnt embedding: notebooks/embedding.md
      - The paper's accuracy: notebooks/paper_accuracy.md
      - The paper's clustering: notebooks/paper_clustering.md
  - Reference:
      - Conventions: reference/index.md
      - reference/distribution.md
      - reference/mixtures.md
      - reference/fits.md
      - reference/functions.md
      - reference/adapters.md
  - Background:
      - Numerical methods: mathematics.md
      - How a fit works: fitting.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
