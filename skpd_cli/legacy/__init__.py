"""All that only run folders of formats 1 to 3 need. Their fits are read from their files and never made again."""
