from lm_eval.tasks import TaskManager

from dope_bench.files import tasks_dir


def manager(metadata=None):
    return TaskManager(include_path=tasks_dir(), include_defaults=False, metadata=metadata)


def load(name, metadata=None):
    return manager(metadata).load([name])["tasks"][name]


def prompts(task, **arguments):
    """The strings that a backend gets."""
    task.build_all_requests(**arguments)
    return [request.args[0] for request in task.instances]
