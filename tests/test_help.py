"""What `--help` shows."""

from tests.helpers import skpd


def test_help_is_grouped_with_the_everyday_options_first():
    text = skpd("fit", "--help").stdout
    assert text.index("Everyday:") < text.index("  --images ") < text.index("Study design:") < text.index("  --block")
    assert "Options:" not in text
