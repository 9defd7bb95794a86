import gc

# Groups of tests that share slow work, the longest first.
LONGEST = ["gpu", "whole", "small", "slurm", "merges", "nodes", "projects", "trajectory"]

# The libraries' millions of objects last as long as the tests, so searching them for garbage is wasted.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


def pytest_collection_modifyitems(items):
    """Each worker starts with one of the two longest groups, and the quick tests even out the rest."""

    def rank(item):
        group = item.get_closest_marker("xdist_group")
        return LONGEST.index(group.args[0]) if group else len(LONGEST)

    items.sort(key=rank)
