// The connection, the fleet list and the theme.

import { Detail } from "./detail.js";
import { byId, element, spoken, visible } from "./dom.js";

const detail = new Detail();
const wish = { selected: new URLSearchParams(location.hash.slice(1)).get("id"), search: "" };
let isWishNew = true;

function choose(changes) {
  Object.assign(wish, changes);
  isWishNew = true;
  if (wish.selected !== null) history.replaceState(null, "", `#${new URLSearchParams({ id: wish.selected })}`);
}

function warn(text) {
  Object.assign(byId("banner"), { hidden: !text, textContent: text });
  document.body.classList.toggle("away", Boolean(text));
}

const ago = (seconds) => (seconds < 100 ? `${Math.round(seconds)} s` : seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`);

const HOLD_MS = 1000;
const listed = new Map(); // each id has a row of its own, so a click cannot reach another filter
let heldUntil = 0; // the rows stay in their places while someone is aiming at one

function newRow(id) {
  const row = element("button", "row", element("span", "id", visible(id)), element("span", "muted"), element("span", ""));
  row.onclick = () => choose({ selected: id });
  return row;
}

function placeRows(ids) {
  const list = byId("fleet");
  for (const [id, row] of listed) {
    if (ids.includes(id)) continue;
    row.remove();
    listed.delete(id);
  }
  const focused = document.activeElement;
  ids.forEach((id, index) => {
    if (!listed.has(id)) listed.set(id, newRow(id));
    if (list.children[index] !== listed.get(id)) list.insertBefore(listed.get(id), list.children[index] ?? null);
  });
  if (list.contains(focused)) focused.focus({ preventScroll: true }); // a row that is moved loses it
}

function showRows(rows) {
  if (performance.now() > heldUntil && !byId("fleet").matches(":active")) placeRows(rows.map(({ id }) => id));
  for (const { id, health, age } of rows.filter(({ id }) => listed.has(id))) {
    const row = listed.get(id);
    const texts = [visible(id), age > 2 ? ago(age) : "", spoken(health)];
    texts.forEach((text, part) => {
      if (row.children[part].textContent !== text) row.children[part].textContent = text;
    });
    row.lastChild.className = `health ${health}`;
    row.title = texts[0] + (texts[1] && `: last measurement ${texts[1]} ago`);
    row.ariaCurrent = String(id === wish.selected);
  }
}

function showFleet({ address, up, problem, notice, rate, health, found, rows }) {
  warn(up === false ? `The service is gone, and this is what it last said. Trying again: ${problem}` : "");
  Object.assign(byId("notice"), { hidden: !notice, textContent: notice && `Note: ${notice}.` });
  byId("service").textContent = up ? `${address} \u00b7 ${Math.round(rate).toLocaleString("en")} measurements/s` : address;
  byId("totals").replaceChildren(
    ...Object.entries(health).map(([name, count]) => element("span", `health ${name}`, `${count.toLocaleString("en")} ${spoken(name)}`)),
  );
  if (wish.selected === null && rows.length) choose({ selected: rows[0].id });
  showRows(rows);
  const rest = found - rows.length;
  byId("more").textContent = rest ? `${rest.toLocaleString("en")} more: search to narrow the list` : found || !wish.search ? "" : "Nothing matches.";
}

function connect() {
  const socket = new WebSocket(`ws://${location.host}/live`);
  const ask = () => {
    if (socket.readyState !== WebSocket.OPEN) return;
    socket.send(JSON.stringify(isWishNew ? wish : null));
    isWishNew = false;
  };
  socket.onopen = () => {
    isWishNew = true;
    ask();
  };
  socket.onmessage = ({ data }) => {
    const started = performance.now();
    const { fleet, filter } = JSON.parse(data);
    if (fleet) showFleet(fleet);
    if (filter) detail.take(filter);
    // Resting as long as the drawing took leaves a slow machine time for the user.
    requestAnimationFrame(() => setTimeout(ask, performance.now() - started));
  };
  socket.onclose = () => {
    warn("The dashboard's own server has stopped. Trying again.");
    setTimeout(connect, 2000);
  };
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  detail.draw();
}

const dark = matchMedia("(prefers-color-scheme: dark)");
const followSystem = () => setTheme(localStorage.getItem("theme") ?? (dark.matches ? "dark" : "light"));
dark.onchange = followSystem;
followSystem();
byId("theme").onclick = () => {
  localStorage.setItem("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  followSystem();
};
byId("fleet").onpointermove = () => {
  heldUntil = performance.now() + HOLD_MS;
};
byId("search").oninput = ({ target }) => {
  heldUntil = 0;
  choose({ search: target.value.slice(0, 300) });
};
connect();
