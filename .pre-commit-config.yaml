# Uses the tools in .venv, so their versions are those of constraints.txt. Run `make setup` first.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types_or: [python, jupyter]
      - id: import-order
        name: imports point one way
        entry: .venv/bin/lint-imports
        language: system
        pass_filenames: false
