"""The paper's experiments, one a module. `suite` lists them and `report` writes them up."""
