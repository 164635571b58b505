"""An experiment as a model in a dbt project."""
