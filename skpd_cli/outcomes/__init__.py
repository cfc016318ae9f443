"""The outcome: its families, the working model, study designs and their null draws."""
