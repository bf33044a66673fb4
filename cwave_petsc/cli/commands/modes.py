from ..inputs.job import Job
from ..outputs.folder import Contents, OutputFolder

FILES = Contents(("modes.csv",))


def modes(job: Job, folder: OutputFolder) -> int:
    return 1
