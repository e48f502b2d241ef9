"""The nkf-jax command."""

import argparse
import contextlib
import io
import json
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn, cast

from nkf_jax import __version__
from nkf_jax.backends.cache import entry_path
from nkf_jax.cli import plugins, research
from nkf_jax.cli.cancel_command import clean_recording
from nkf_jax.cli.messages import discard, say
from nkf_jax.cli.options import Options
from nkf_jax.cli.stream_command import PCM_FORMATS, clean_pipe
from nkf_jax.errors import InputError, first_line
from nkf_jax.files.samples import check_rate
from nkf_jax.files.storage import write_text
from nkf_jax.runtime import arguments
from nkf_jax.runtime.arguments import BACKENDS, USUAL_LIMIT_DB, check_denoising
from nkf_jax.weights.find import NAMES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def _channels(text: str) -> tuple[int, ...]:
    with contextlib.suppress(ValueError):
        channels = tuple(int(part) for part in text.split(","))
        if min(channels) >= 1 and len(set(channels)) == len(channels):
            return channels
    raise argparse.ArgumentTypeError(f"expected channels from 1, such as 2 or 1,2, not {text!r}")


def _delay(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _add_model(parser: argparse.ArgumentParser, action: str = "store") -> None:
    parser.add_argument(
        "--model",
        action=action,
        default="default" if action == "store" else None,
        help=f"{NAMES}, a training workdir, or a weights file",
    )
    parser.add_argument(
        "--plugin", type=Path, action="append", default=[], metavar="FILE", help=plugins.HELP
    )
    parser.add_argument(
        "--no-suppress",
        dest="suppress",
        action="store_false",
        help="give the filter's own output, with no residual suppression",
    )
    parser.add_argument(
        "--denoise",
        type=float,
        nargs="?",
        const=True,
        default=False,
        metavar="DB",
        help=f"remove noise too, by at most so many decibels; default: {USUAL_LIMIT_DB:g}",
    )
    parser.add_argument(
        "--isolate",
        action="store_true",
        help="keep only the person close to the microphone: remove noise and other voices",
    )


def _add_signals(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument(
        "--backend", choices=BACKENDS, default="auto", help="auto is native where that can be built"
    )
    delay = parser.add_mutually_exclusive_group()
    delay.add_argument(
        "--delay", type=_delay, default="auto", help="auto, or milliseconds; 0 turns alignment off"
    )
    delay.add_argument("-a", "--align", action="store_true", help="--delay auto, the default")
    for role, name in (("ref", "reference"), ("mic", "microphone")):
        parser.add_argument(
            f"--{role}-channel",
            type=_channels,
            default=(),
            metavar="N[,N]",
            help=f"which channels hold the {name}, counted from 1, on through a file's tracks",
        )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="nkf-jax", description="Removes acoustic echo.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"nkf-jax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str, run: object) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub

    cancel = command("cancel", "clean a recording, or every pair in a folder", _cancel)
    cancel.add_argument("-x", "--ref", type=Path, help="what the loudspeaker played")
    cancel.add_argument("-y", "--mic", type=Path, help="what the microphone heard")
    cancel.add_argument("--folder", type=Path, help="holds ID_mic beside ID_ref or ID_lpb")
    cancel.add_argument("-o", "--output", type=Path, required=True, help="a file, or a folder")
    cancel.add_argument("--report", type=Path, metavar="FILE.json", help="write the findings too")
    cancel.add_argument("--force", action="store_true", help="replace outputs that exist")
    _add_signals(cancel)

    stream = command("stream", "clean raw PCM from standard input to standard output", _stream)
    stream.add_argument("--sample-rate", type=int, default=16000, help="default: 16000")
    stream.add_argument("--format", choices=PCM_FORMATS, default="s16le", help="default: s16le")
    stream.add_argument(
        "--channels", type=int, default=2, help="default: 2, the reference and then the microphone"
    )
    _add_signals(stream)

    for name, summary, run in (
        ("train", "train a model, or resume a run", research.train),
        ("evaluate", "score models and peers on test sets", research.evaluate),
        ("sweep", "train many trials, as one of any number of workers", research.sweep),
    ):
        research.add_config(sub := command(name, summary, run))
        sub.add_argument("--dry-run", action="store_true", help="say what it would take")
    research.add_sweep(sub)

    export = command("export", "write a model for use without JAX", _export)
    export.add_argument(
        "--format",
        choices=("onnx", "c", "wasm", "wheel", "pipewire"),
        default="onnx",
        help="default: onnx",
    )
    export.add_argument(
        "--ref-channels", type=int, help="loudspeakers; default: 1, or 2 for pipewire"
    )
    export.add_argument("-o", "--output", type=Path, required=True, help="FILE.onnx, or a folder")
    export.add_argument(
        "--sample-rate",
        type=int,
        action="append",
        default=[],
        help="default: 16000, or 48000 for pipewire. For a wheel, it and --model may be repeated",
    )
    export.add_argument("--prefix", metavar="NAME", help="for c: in place of nkf, in every name")
    export.add_argument("--machine", help="for wheel: x86_64 or aarch64; default: this one's")
    _add_model(export, "append")

    download = command("download", "download data for training and testing", _download)
    download.add_argument("fold", help="corpora, or a LibriSpeech fold such as dev-clean")
    download.add_argument("-o", "--output", type=Path, default=Path("data"), help="default: data")
    download.add_argument("--mirror", help="a URL that has copies: see docs/training.md")
    return parser


def _options(args: argparse.Namespace, look_ahead: bool) -> Options:
    delay_ms = arguments.check_delay(args.delay, look_ahead)
    return Options(
        args.model,
        delay_ms,
        args.suppress,
        args.ref_channel,
        args.mic_channel,
        args.backend,
        check_denoising(args.denoise, args.isolate, "--"),
        getattr(args, "force", False),
    )


def _cancel(args: argparse.Namespace) -> None:
    options = _options(args, look_ahead=True)
    if str(args.output) == "-":
        raise InputError("-o: give a file; nkf-jax stream writes to standard output")
    is_whole = args.mic and (args.ref or options.denoising.part)
    if (args.ref or args.mic) if args.folder else not is_whole:
        raise InputError("give both -x and -y, or -y and --denoise, or else --folder")
    if args.report and (args.report.suffix != ".json" or not args.report.parent.is_dir()):
        raise InputError(f"--report {args.report}: give a .json file, in a folder that exists")
    found: dict[str, object] = {}
    if args.folder and args.report and not args.force:
        # Pairs that are skipped keep their findings.
        with contextlib.suppress(OSError, ValueError, TypeError):
            found.update(json.loads(args.report.read_bytes()))
    try:
        if args.folder:
            from nkf_jax.cli.folder import clean_folder

            clean_folder(args.folder, args.output, options, found)
        else:
            found = clean_recording(args.ref, args.mic, args.output, options, say)
    finally:
        if args.report and found:
            write_text(args.report, json.dumps(found, indent=2) + "\n")


def _stream(args: argparse.Namespace) -> None:
    rate = check_rate(args.sample_rate, "--sample-rate")
    if args.channels < (1 if args.denoise or args.isolate else 2):
        raise InputError("--channels must be 2 or more, for both signals, or 1 with --denoise")
    if not (sys.stdin and sys.stdout) or sys.stdin.isatty() or sys.stdout.isatty():
        raise InputError("stream reads and writes raw PCM: connect pipes or files to both ends")
    source, options = cast(io.BufferedReader, sys.stdin.buffer), _options(args, look_ahead=False)
    try:
        clean_pipe(source, sys.stdout.buffer, rate, args.channels, args.format, options, say)
    except BrokenPipeError:
        # The reader has all it wants.
        discard(sys.stdout)


def _export(args: argparse.Namespace) -> None:
    from nkf_jax.exports.formats import Wanted, export

    wanted = Wanted(
        args.model or ["default"],
        [check_rate(rate, "--sample-rate") for rate in args.sample_rate],
        args.ref_channels,
        args.suppress,
        check_denoising(args.denoise, args.isolate, "--"),
        args.prefix,
        args.machine,
    )
    export(args.format, args.output, wanted)


def _download(args: argparse.Namespace) -> None:
    from nkf_jax.data import download, lay_out, manifest

    if args.fold == "corpora":
        print(lay_out.lay_out(args.output, args.mirror, manifest.entries()))
    else:
        print(download.download_librispeech(args.fold, args.output, args.mirror))


def main(argv: Sequence[str] | None = None) -> int:
    args, changes = (parser := _parser()).parse_known_args(argv)
    if changes and "config" not in args:
        parser.error(f"unrecognized arguments: {' '.join(changes)}")
    args.changes = changes
    if args.run in (_cancel, _stream) and "jax" not in sys.modules and (path := entry_path("XLA")):
        # Where no C can be built, JAX's own cache saves a later run most of its start.
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{path}.xla")
    # Unwinding removes a partly written output. Only the main thread can ask for that.
    with contextlib.suppress(ValueError):
        for ending in (getattr(signal, name, None) for name in ("SIGTERM", "SIGHUP", "SIGQUIT")):
            if ending and signal.getsignal(ending) != signal.SIG_IGN:
                signal.signal(ending, lambda number, _: sys.exit(128 + number))
    try:
        plugins.load_plugins(getattr(args, "plugin", ()))
        args.run(args)
    except InputError as error:
        say(f"error: {error}")
        return 1
    except OSError as error:
        say(f"error: {error.filename or 'input or output'}: {first_line(error)}")
        return 1
    except KeyboardInterrupt:
        if "config" in args:
            say("interrupted: the same command resumes")
        return 130
    return 0
