import pytest
import yaml
from running import ROOT

from fisher.study.planning.config import load_study


@pytest.fixture
def study_with():
    """The default study with some changes, merged as Snakemake merges them."""
    from snakemake.utils import update_config

    def load(command_line=None, **changes):
        config = yaml.safe_load((ROOT / "config" / "config.yaml").read_text())
        update_config(config, changes)
        return load_study(config, [ROOT], command_line)

    return load
