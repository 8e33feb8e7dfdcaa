"""The alignment in a NEXUS file's DATA or CHARACTERS block."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import cycle, islice

from mlmix.data.alignment import Row, nucleotides
from mlmix.data.blocks import join_blocks
from mlmix.data.excluded import Excluded
from mlmix.data.limits import MAX_TAXA, check_size
from mlmix.data.lines import Line, count, filled_lines, place, quoted, without_space
from mlmix.data.match_characters import count_possible_matches, resolve_matches
from mlmix.data.nexus import Command, commands, settings, unquoted, words
from mlmix.data.nexus_sets import SET_COMMANDS, excluded_sites
from mlmix.errors import InputError, warn

_NAME = re.compile(r"""\s*(?:'(?P<single>[^']*(?:''[^']*)*)'|"(?P<double>[^"]*)"|\S+)""")
_WORD = re.compile(r"\S+")
_STATE_SET = re.compile(r"[({]([^(){}]*)[)}]")
_EQUATION = re.compile(r"(\S)\s*=\s*([({][^(){}]*[)}]|\S)")
_AMBIGUITIES = {frozenset("ND"): "B", frozenset("QE"): "Z", frozenset("IL"): "J"}
_DATA_BLOCKS = ("taxa", "data", "characters")
_PROGRAMS = ("mrbayes", "paup")
_NUCLEOTIDES = ("dna", "rna", "nucleotide")
_CHECK_DIMENSIONS = "Correct DIMENSIONS, or check that the matrix is complete."
# This stands for a set of residues that the alphabet has no code for. A file's text never holds it.
_UNCODED = "\0"


@dataclass
class _Block:
    taxa: list[str]
    dimensions: dict[str, int]
    format: dict[str, str] = field(default_factory=dict)
    matrix: Command | None = None
    title: str = ""

    @property
    def datatype(self) -> str:
        return self.format.get("datatype", "protein").lower()

    def has(self, flag: str, default: str = "no") -> bool:
        return self.format.get(flag, default).lower() not in ("no", "false")


def parse_nexus_matrix(text: str, source: str, protein: bool, drop_excluded: bool) -> tuple[list[Row], Excluded | None]:
    """Return the rows, and the sites that the file excludes.

    An exclusion that cannot be read is an error only with `drop_excluded`.
    """
    wanted = SET_COMMANDS | {"begin", "delete"}
    listed = [each for each in commands(text, source) if each.block in _DATA_BLOCKS or each.keyword in wanted]
    block, matrix = _choose_block(_blocks(listed, source), source, protein)
    rows = _rows(block, matrix, source)
    if deletion := next((each for each in listed if each.keyword == "delete" and each.block in _PROGRAMS), None):
        warn(f"{place(source, deletion.line)}: the taxa that this command deletes are analysed too. Remove their rows.")
    try:
        return rows, excluded_sites(listed, block.dimensions["nchar"], block.title, source)
    except InputError as error:
        if drop_excluded:
            raise InputError(f"{error} List the excluded sites by their numbers.") from None
        warn(f"{error} The file excludes some sites, but all are analysed.")
        return rows, None


def _rows(block: _Block, matrix: Command, source: str) -> list[Row]:
    where = place(source, matrix.line)
    if "nchar" not in block.dimensions:
        raise InputError(f"{where}: the number of sites is not given. Add 'DIMENSIONS NCHAR=...;' before the matrix.")
    if block.has("transpose") or block.has("tokens"):
        raise InputError(f"{where}: a matrix with TRANSPOSE or TOKENS cannot be read. Export it without, or as FASTA.")
    n_sites = block.dimensions["nchar"]
    n_taxa = block.dimensions.get("ntax")
    if len(matrix.body) > 2**20 and (n_taxa or 1) * n_sites > len(matrix.body):
        raise InputError(f"{where}: the matrix is smaller than the header says. {_CHECK_DIMENSIONS}")
    lines = filled_lines(matrix.body, matrix.line)
    labelled = block.has("labels", "yes") and "nolabels" not in block.format
    if not labelled and not block.taxa:
        raise InputError(f"{where}: the matrix has no names. List them with TAXLABELS.")
    names = None if labelled else cycle(block.taxa)
    if block.has("interleave"):
        rows = join_blocks((_named(line, names) for line in lines), source)
    else:
        rows = list(islice(_sequential(lines, names, n_sites), MAX_TAXA + 1))
    _check_dimensions(rows, n_taxa, n_sites, source)
    return _translate(rows, block, source)


def _blocks(listed: Iterable[Command], source: str) -> list[_Block]:
    blocks: list[_Block] = []
    taxa = current = _Block([], {})
    for command in listed:
        if command.block not in _DATA_BLOCKS:
            continue
        if command.keyword == "begin" and command.block == "taxa":
            taxa = current = _Block([], {})
        elif command.keyword == "begin":
            blocks.append(current := _Block(taxa.taxa, dict(taxa.dimensions)))
        elif command.keyword == "dimensions":
            current.dimensions |= _dimensions(command, source)
        elif command.keyword == "taxlabels":
            current.taxa = list(islice(words(command.body), MAX_TAXA + 1))
        elif command.keyword == "title":
            current.title = next(words(command.body), "")
        elif command.keyword == "format":
            current.format = settings(command.body)
        elif command.keyword == "eliminate":
            raise InputError(f"{place(source, command.line)}: ELIMINATE cannot be read. Remove it, or those sites.")
        elif command.keyword == "matrix":
            current.matrix = command
    return blocks


def _dimensions(command: Command, source: str) -> dict[str, int]:
    given = {key: value for key, value in settings(command.body).items() if key in ("ntax", "nchar")}
    for key, value in given.items():
        if not re.fullmatch("[0-9]{1,30}", value):
            raise InputError(f"{place(source, command.line)}: {key.upper()} is {quoted(value)}. Give a whole number.")
    sizes = {key: int(value) for key, value in given.items()}
    check_size(sizes.get("ntax", 1), sizes.get("nchar", 1), f"{place(source, command.line)} (the header)")
    return sizes


def _choose_block(blocks: list[_Block], source: str, protein: bool) -> tuple[_Block, Command]:
    filled = [(block, block.matrix) for block in blocks if block.matrix]
    if not filled:
        raise InputError(
            f"{source}: this NEXUS file is not an alignment, since it has no DATA or CHARACTERS block with a MATRIX. "
            "Give the file that holds the sequences."
        )
    (block, matrix), *others = [pair for pair in filled if pair[0].datatype == "protein"] or filled
    where = place(source, matrix.line)
    if block.datatype != "protein" and not protein:
        if block.datatype in _NUCLEOTIDES:
            raise nucleotides(where, f"the DATATYPE is {block.datatype.upper()}")
        raise InputError(f"{where}: the DATATYPE is {quoted(block.datatype)}. Give protein, or insist with --protein.")
    if others:
        raise InputError(f"{place(source, others[0][1].line)}: a second matrix starts here. Keep one, or join them.")
    return block, matrix


def _state_code(found: re.Match[str]) -> str:
    states = frozenset(found[1].upper()) - {","}
    return next(iter(states)) if len(states) == 1 else _AMBIGUITIES.get(states, _UNCODED)


def _letters(text: str) -> str:
    letters = without_space(text)
    return _STATE_SET.sub(_state_code, letters) if "(" in letters or "{" in letters else letters


def _named(line: Line, names: Iterator[str] | None) -> Row:
    found = None if names else _NAME.match(line.text)
    name = unquoted(found) if found else next(names or iter(()), "")
    return Row(name, _letters(line.text[found.end() if found else 0 :]), line.number)


def _sequential(lines: Iterator[Line], names: Iterator[str] | None, n_sites: int) -> Iterator[Row]:
    """Read a sequential matrix. A row may run over several lines, and several rows may share a line."""
    for line in lines:
        row = _named(line, names)
        if len(row.sequence) > n_sites and not names and (several := _rows_in_one_line(line, n_sites)):
            yield from several
            continue
        pieces = [row.sequence]
        length = len(row.sequence)
        while length < n_sites and (following := next(lines, None)):
            pieces.append(_letters(following.text))
            if length + len(pieces[-1]) > n_sites:
                # That line most likely starts the next row, so the error should give this row's length without it.
                pieces.pop()
                break
            length += len(pieces[-1])
        yield row._replace(sequence="".join(pieces))


def _rows_in_one_line(line: Line, n_sites: int) -> list[Row]:
    """Split a line into whole rows, or return no rows if it is not made of them."""
    rows: list[Row] = []
    at = 0
    while name := _NAME.match(line.text, at):
        pieces = []
        length = 0
        at = name.end()
        while length < n_sites and (word := _WORD.search(line.text, at)):
            pieces.append(_letters(word[0]))
            length = length + len(pieces[-1])
            at = word.end()
        if length != n_sites:
            return []
        rows.append(Row(unquoted(name), "".join(pieces), line.number))
    return rows


def _check_dimensions(rows: list[Row], n_taxa: int | None, n_sites: int, source: str) -> None:
    if row := next((row for row in rows if len(row.sequence) != n_sites), None):
        raise InputError(
            f"{row.place(source)}: {quoted(row.name)} has {len(row.sequence)} sites but the header says {n_sites}. "
            "Check NCHAR and INTERLEAVE, that the sequences are aligned, and that names with spaces are in quotes."
        )
    if n_taxa not in (None, len(rows)):
        raise InputError(
            f"{source}: the header says {n_taxa} sequences but the matrix has {len(rows)}. {_CHECK_DIMENSIONS}"
        )


def _translate(rows: list[Row], block: _Block, source: str) -> list[Row]:
    """Replace the block's own symbols by the usual ones."""
    table = {symbol: _letters(states)[:1] for symbol, states in _EQUATION.findall(block.format.get("equate", ""))}
    table |= {block.format[key]: usual for key, usual in (("missing", "?"), ("gap", "-")) if block.format.get(key)}
    table = {spelt: usual for symbol, usual in table.items() for spelt in (symbol.lower(), symbol.upper())}
    codes = {ord(symbol): usual for symbol, usual in table.items() if len(symbol) == 1 and symbol != usual}
    if codes:
        rows = [row._replace(sequence=row.sequence.translate(codes)) for row in rows]
    if n := sum(row.sequence.count(_UNCODED) for row in rows):
        warn(f"{source}: {count(n, 'set')} of residues, other than B, Z and J, read as missing data.")
        rows = [row._replace(sequence=row.sequence.replace(_UNCODED, "?")) for row in rows]
    match = block.format.get("matchchar", "")[:1]
    if not match and (n := count_possible_matches(rows)):
        match = "."
        warn(
            f"{source}: {count(n, 'dot')} read as the residue of the first sequence. "
            "If dots are gaps, add GAP=. to the FORMAT command."
        )
    return resolve_matches(rows, match, source) if match and rows else rows
