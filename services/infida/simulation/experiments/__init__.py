"""The paper's experiments, one in each module. `suite` lists them, and `report` writes them up."""
