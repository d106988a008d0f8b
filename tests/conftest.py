pytest_plugins = ["tests.command", "tests.kernel_calls"]

SET_UP_BY_MAKE = ("flink", "dataflow", "stores", "install")


def pytest_collection_modifyitems(config, items):
    """These tests need what their make target sets up, so they run only if -m names them."""
    unasked = [name for name in SET_UP_BY_MAKE if name not in config.getoption("markexpr")]
    dropped = [item for item in items if any(map(item.get_closest_marker, unasked))]
    config.hook.pytest_deselected(items=dropped)
    items[:] = [item for item in items if item not in dropped]
