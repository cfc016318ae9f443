"""The posterior over regions: shapes, the background, the sampler, and the summary of its draws."""
