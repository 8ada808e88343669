"""What Tab offers: each shell's script, and the answers to what those scripts ask.

Scripts stay in users' homes across upgrades, so the variables' names and the answers' forms are fixed.
"""

import os
import shlex

import click
from click.shell_completion import CompletionItem, ShellComplete, split_arg_string

from resfm_cli.util.errors import InputError

_BASH = """\
_resfm() {
    local IFS=$'\\n' words
    words="${COMP_WORDS[*]}"
    COMPREPLY=($(env _RESFM_COMPLETE=complete_bash COMP_CWORD="$COMP_CWORD" COMP_WORDS="$words" "$1"))
}
complete -o default -F _resfm resfm
"""
_ZSH = """\
#compdef resfm
_resfm() {
    eval "$(_RESFM_COMPLETE=complete_zsh _TYPER_COMPLETE_ARGS="${words[1,CURRENT]}" resfm)"
}
# From fpath, this file runs at the first Tab and must answer it.
if [[ $funcstack[1] == _resfm ]]; then _resfm; else compdef _resfm resfm; fi
"""
_FISH = """\
function __resfm_ask
    set -lx _TYPER_COMPLETE_ARGS (commandline --current-process --cut-at-cursor)
    env _RESFM_COMPLETE=complete_fish _TYPER_COMPLETE_FISH_ACTION=$argv resfm
end
complete -c resfm -f -n '__resfm_ask is-args' -a '(__resfm_ask get-args)'
"""
_POWERSHELL = """\
Register-ArgumentCompleter -Native -CommandName resfm -ScriptBlock {
    param($word, $line, $cursor)
    $env:_RESFM_COMPLETE = 'complete_powershell'
    $env:_TYPER_COMPLETE_ARGS = "$line".PadRight($cursor).Substring(0, $cursor - $line.Extent.StartOffset)
    $env:_TYPER_COMPLETE_WORD_TO_COMPLETE = $word
    try { $offers = resfm } finally {
        $env:_RESFM_COMPLETE = $env:_TYPER_COMPLETE_ARGS = $env:_TYPER_COMPLETE_WORD_TO_COMPLETE = $null
    }
    foreach ($offer in $offers) {
        $text, $tip = $offer -split ':::'
        [Management.Automation.CompletionResult]::new($text, $text, 'ParameterValue', $tip)
    }
}
"""
SCRIPTS = {"bash": _BASH, "zsh": _ZSH, "fish": _FISH, "powershell": _POWERSHELL, "pwsh": _POWERSHELL}


def answer(program: click.Command, request: str) -> int:
    """Print what `_RESFM_COMPLETE` asks for, and give the exit code. With no offers, shells offer files."""
    action, _, shell = request.partition("_")
    if action not in ("complete", "source") or shell not in SCRIPTS:
        raise InputError(f"_RESFM_COMPLETE={request} is no request for completion. Unset that variable.")
    if action == "source":
        print(SCRIPTS[shell], end="")
        return 0
    found = ShellComplete(program, {}, "resfm", "_RESFM_COMPLETE").get_completions(*_typed(shell))
    offers = [each for each in found if each.type == "plain"]  # The others stand for any path.
    if shell == "fish" and os.environ.get("_TYPER_COMPLETE_FISH_ACTION") == "is-args":
        return 0 if offers else 1
    for line in _lines(shell, offers):
        print(line)
    return 0


def _typed(shell: str) -> tuple[list[str], str]:
    """The finished words after the program's name, and the word at the cursor."""
    if shell == "bash":
        words = split_arg_string(os.environ.get("COMP_WORDS", ""))
        place = int(os.environ.get("COMP_CWORD", "0"))
        return words[1:place], "".join(words[place : place + 1])
    line = os.environ.get("_TYPER_COMPLETE_ARGS", "")
    if shell in ("zsh", "fish"):
        *words, last = split_arg_string(line + "|")  # The cursor's mark is a word of its own after a space.
        return words[1:], last.removesuffix("|")
    words = split_arg_string(line.replace("\\", "/"))  # In PowerShell a backslash escapes nothing.
    begun = os.environ.get("_TYPER_COMPLETE_WORD_TO_COMPLETE", "")
    return words[1 : -1 if begun else None], begun


def _lines(shell: str, offers: list[CompletionItem]) -> list[str]:
    if shell == "bash":
        return [each.value for each in offers]
    if shell == "fish":
        return [f"{each.value}\t{each.help or ''}" for each in offers]
    if shell == "zsh":  # Code, which the script runs.
        described = shlex.join(f"{each.value}:{each.help}" if each.help else each.value for each in offers)
        return [f"local -a offers; offers=({described}); _describe resfm offers" if offers else "_files"]
    return [f"{each.value}:::{each.help or ' '}" for each in offers]  # PowerShell refuses an empty tip.
