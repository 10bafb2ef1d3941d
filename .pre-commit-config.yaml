# The hook calls the project's own linters, so that their versions are those of pyproject.toml.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy
        entry: make lint
        language: system
        types_or: [python, pyi, toml]
        pass_filenames: false
