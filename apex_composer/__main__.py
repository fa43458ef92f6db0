"""`python -m apex_composer`."""

from apex_composer.cli import main

if __name__ == "__main__":
    main()
