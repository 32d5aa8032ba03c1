"""The monitor on a terminal: the fleet, and the plots of the filter under the cursor."""

import time
from typing import ClassVar

from rich.console import Group
from rich.table import Table
from rich.text import Text
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, Vertical, VerticalScroll
from textual.coordinate import Coordinate
from textual.widgets import DataTable, Input, Static

from kfstream_clients.monitor.plots import GAP, STYLES, plots_of
from kfstream_clients.monitor.text import ago, spoken, state_text, visible
from kfstream_clients.watch.fleet import Row
from kfstream_clients.watch.history import Point
from kfstream_clients.watch.shape import ModelShape
from kfstream_clients.watch.watcher import Watcher

_HEALTH = {
    "ok": "#4cc583",
    "starting": "#93a0b3",
    "coasting": "#62b8e6",
    "degraded": "#bd8cf5",
    "overconfident": "#edb140",
    "refusing": "#f57ab8",
    "locked_out": "#ff8a57",
    "diverged": "bold #ff6670",
}
_SENSOR = {"ok": _HEALTH["ok"], "unheard": _HEALTH["starting"]}  # any other is at fault
_MOST_ROWS = 100
_REFRESH_S, _GIVE_WAY_S = 0.5, 0.3
_WIDE = 120  # columns
_KEYS = (("q", "Quit"), ("/", "Search"), ("space", "Pause"), ("tab", "Next pane"))


class Monitor(App[None]):
    ENABLE_COMMAND_PALETTE = False
    AUTO_FOCUS = "DataTable"
    HORIZONTAL_BREAKPOINTS = [(0, "-narrow"), (_WIDE, "-wide")]  # noqa: RUF012
    CSS = """
    #keys { height: 1; padding: 0 1; background: $footer-background; }
    #status { height: auto; padding: 0 1; background: $panel; }
    #body { layout: horizontal; }
    #list { width: 48; }
    .-narrow #body { layout: vertical; }
    .-narrow #list { width: 1fr; height: 7; }
    Input { border: none; height: 1; padding: 0 1; }
    DataTable { height: 1fr; overflow-x: hidden; }
    #scroll { width: 1fr; padding: 0 1; scrollbar-size-vertical: 1; }
    """
    BINDINGS: ClassVar[list[BindingType]] = [
        ("q", "quit"),
        # With priority the focus moves before the next key is dealt, so keys typed ahead are not lost.
        Binding("slash", "search", priority=True),
        Binding("enter,escape", "leave_search", priority=True),
        ("space", "pause"),
        ("tab", "focus_next"),
        ("ctrl+c", "quit"),
    ]

    def __init__(self, watcher: Watcher, seconds: float | None = None) -> None:
        super().__init__()
        self._fleet, self._address, self._seconds = watcher.fleet, watcher.address, seconds
        self._give_way = watcher.give_way
        self._ids: list[str] = []
        self._selected: str | None = None
        self._is_paused = False
        self._search = Input(placeholder="/ to search by id or health")
        self._table = DataTable[Text](cursor_type="row")
        self._status, self._detail = Static(id="status", markup=False), Static(id="detail", markup=False)

    def compose(self) -> ComposeResult:
        yield self._status
        yield Container(
            Vertical(self._search, self._table, id="list"),
            VerticalScroll(self._detail, id="scroll"),
            id="body",
        )
        # Textual's Footer makes new widgets at each change of focus, and the old ones stay in memory.
        yield Static("  ".join(f"[b $footer-key-foreground]{key}[/] {use}" for key, use in _KEYS), id="keys")

    def on_mount(self) -> None:
        for title, width in (("filter", 22), ("health", 13), ("heard", 6), ("state", 60)):
            self._table.add_column(title, width=width)
        self.set_interval(_REFRESH_S, self._refresh_all)
        self.set_timer(0.15, self._refresh_all)
        if self._seconds:
            self.set_timer(self._seconds, self.exit)

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return action != "search" or self.focused is not self._search  # ids have slashes

    def action_search(self) -> None:
        self.set_focus(self._search)

    def action_leave_search(self) -> None:
        self.set_focus(self._table)

    def action_pause(self) -> None:
        self._is_paused = not self._is_paused
        self._refresh_all()

    def on_input_changed(self) -> None:
        self._refresh_list()

    def on_data_table_row_highlighted(self) -> None:
        if self._table.cursor_row < len(self._ids) and self._ids[self._table.cursor_row] != self._selected:
            self._selected = self._ids[self._table.cursor_row]
            self._refresh_detail()

    def _refresh_all(self) -> None:
        self._give_way(_GIVE_WAY_S)  # blocking on purpose: no drawing may go on meanwhile
        fleet, status = self._fleet, Text().append("kfstream  ", "bold")
        with fleet.lock:
            if fleet.is_up is False:
                status.append(
                    visible(f" The service is gone; trying again: {fleet.problem} "), "bold white on #c62833"
                )
            else:
                status.append(
                    f"{self._address}  {fleet.stats.get('rates', {}).get('measurements', 0):,.0f}/s", "dim"
                )
                for health, count in fleet.health_counts().items():
                    status.append(f"  {count:,} {spoken(health)}", _HEALTH.get(health, ""))
                if fleet.notice:
                    status.append(f"  {fleet.notice}", _HEALTH["overconfident"])
        self._status.update(status.append("  PAUSED" * self._is_paused, "bold reverse"))
        if not self._is_paused:
            self._refresh_list()
            self._refresh_detail()

    def _cells(self, row: Row) -> list[Text]:
        id, heard = row.estimate.id, "" if row.heard is None else ago(time.monotonic() - row.heard)
        state = state_text(row.estimate, self._fleet.shape_of(id), 4) if self.size.width < _WIDE else ""
        return [
            Text(visible(id), overflow="ellipsis"),
            Text(spoken(row.health), _HEALTH.get(row.health, "")),
            Text(heard, "dim"),
            Text(state, "dim"),
        ]

    def _refresh_list(self) -> None:
        table = self._table
        with self._fleet.lock:
            rows = self._fleet.ranked(self._search.value, _MOST_ROWS)[0]
            # The chosen filter stays chosen, and listed, while the ranking changes around it.
            chosen = self._fleet.rows.get(self._selected or "")
            if chosen and len(rows) == _MOST_ROWS and all(row is not chosen for row in rows):
                rows.append(chosen)
            self._ids, lines = [row.estimate.id for row in rows], [self._cells(row) for row in rows]
        with table.prevent(DataTable.RowHighlighted):
            while table.row_count > len(lines):
                table.remove_row(table.ordered_rows[-1].key)
            for index, cells in enumerate(lines):
                if index == table.row_count:
                    table.add_row(*cells)
                for column, cell in enumerate(cells):
                    if table.get_cell_at(Coordinate(index, column)) != cell:
                        table.update_cell_at(Coordinate(index, column), cell)
            if self._ids:
                self._selected = self._selected if self._selected in self._ids else self._ids[0]
                table.move_cursor(row=self._ids.index(self._selected), scroll=False)

    def _refresh_detail(self) -> None:
        fleet, id = self._fleet, self._selected or ""
        with fleet.lock:
            if (history := fleet.look_at(id)) is None:
                self._detail.update(
                    Text("No filter to show. The first measurement for an id creates one.", "dim")
                )
                return
            row, points, events = fleet.rows[id], list(history.points), fleet.events_of(id, 5)
            counts = fleet.outcomes.get(id, {}) | {"not received": row.missed}
            sensors = fleet.sensors.get(id, {})
        heading = (
            Text().append(visible(id), "bold").append(f"  {spoken(row.health)}", _HEALTH.get(row.health, ""))
        )
        if sensors:
            heading.append("\nsensors:", "dim")
        for name, condition in sensors.items():
            heading.append(visible(f"  {name} {condition}"), _SENSOR.get(condition, _HEALTH["diverged"]))
        heading.append(
            "\n" + ", ".join(f"{count:,} {spoken(name)}" for name, count in counts.items() if count), "dim"
        )
        key = Text("  ").join(
            [*(Text(kind, style) for kind, style in STYLES.items()), Text("not received", GAP)]
        )
        lines = [
            Text(f"{time.strftime('%X', time.localtime(at))} ", "dim")
            + Text(visible(f"{spoken(e.kind)}: {e.message}"))
            for at, e in events
        ]
        plots = Group(self._plots(history.shape, points), key) if points else Group()
        self._detail.update(Group(heading, plots, *lines))

    def _plots(self, shape: ModelShape, points: list[Point]) -> Table:
        plots, span, gaps = plots_of(shape, points)
        room = self.query_one("#scroll").scrollable_content_region
        across = 2 if room.width >= 90 else 1
        rows = -(-len(plots) // across)
        height, width = min(max((room.height - 10) // rows - 1, 3), 12), (room.width - 1) // across - 1
        grid = Table.grid(padding=(0, 1))
        for start in range(0, len(plots), across):
            grid.add_row(*(plot.render(width, height, span, gaps) for plot in plots[start : start + across]))
        grid.add_row(Text(f"t from {span[0]:.10g} to {span[1]:.10g} s", "dim"))
        return grid
