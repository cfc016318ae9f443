"""Pictures, anatomical names and the HTML report."""
