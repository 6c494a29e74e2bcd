"""Why a source cannot be read. PyAV's exceptions quote the URL, so they are never passed on."""

import errno

import av

from infida.cameras.addresses import split_login
from infida.cameras.source import Source
from infida_base.errors import InputError


class SourceLost(Exception):
    """A stream cannot be read at present."""


class LoginRefused(SourceLost):
    """Each further try may bring the camera nearer to locking the account."""


class NoVideo(InputError):
    pass


def explained(source: Source, error: av.FFmpegError) -> Exception:
    """Return the exception to raise for an error that FFmpeg gave on opening the source."""
    if isinstance(error, av.error.ProtocolNotFoundError):
        return InputError("this kind of URL cannot be read; use rtsp, http or https")
    if isinstance(error, av.error.HTTPForbiddenError) and split_login(source.address)[1]:
        return LoginRefused("it forbids this user, whose account may be locked")
    if isinstance(error, PermissionError):
        advice = "; join the group 'video'" if source.is_device else ""
        return InputError(f"no permission to read it{advice}")
    if source.is_on_the_web and isinstance(error, av.error.InvalidDataError):
        return NoVideo("it sends a web page or something else that is not a video")
    if source.is_file:
        return NoVideo("it is not a video, or it is damaged or cut off")
    if error.errno == errno.EPROTONOSUPPORT and source.transport:
        return SourceLost(f"it offers no RTSP over {source.transport.upper()}; remove 'transport'")
    return SourceLost(reason_of(error))


def reason_of(error: av.FFmpegError) -> str:
    if isinstance(error, av.error.ExitError):
        return "it sends nothing"
    return str(error.strerror)
