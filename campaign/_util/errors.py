"""What Campaign raises and warns of. Each message is written for the user."""


class CampaignError(Exception):
    """Bad input. The message names the file, the place and the cure."""


class StoppedError(CampaignError):
    """The input was sound, but the work could not go on. Finished runs are safe."""


class DamageError(CampaignError):
    """A stored file fails its checksum, or is missing."""


class CampaignWarning(UserWarning):
    """Something that the user should know, which stops nothing."""
