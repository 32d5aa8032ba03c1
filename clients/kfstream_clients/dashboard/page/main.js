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

// Rows are reused, so that one does not vanish between a press and its release.
function showRows(rows) {
  const list = byId("fleet");
  while (list.children.length > rows.length) list.lastChild.remove();
  rows.forEach(({ id, health, age }, index) => {
    const row = list.children[index] ?? list.appendChild(element("button", "row", element("span", "id"), element("span", "muted"), element("span", "")));
    const texts = [visible(id), age > 2 ? ago(age) : "", spoken(health)];
    texts.forEach((text, part) => {
      if (row.children[part].textContent !== text) row.children[part].textContent = text;
    });
    row.lastChild.className = `health ${health}`;
    row.title = texts[0] + (texts[1] && `: last measurement ${texts[1]} ago`);
    row.ariaCurrent = String(id === wish.selected);
    row.onclick = () => choose({ selected: id });
  });
}

function showFleet({ address, up, problem, rate, health, found, rows }) {
  warn(up === false ? `The service is gone, and this is what it last said. Trying again: ${problem}` : "");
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
byId("search").oninput = ({ target }) => choose({ search: target.value.slice(0, 300) });
connect();
