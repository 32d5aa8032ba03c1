// Every piece of text reaches the page through here, as text and never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...content) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...content);
  return made;
}

// Control and direction characters would be invisible, or would reorder what is around them.
export const visible = (text) =>
  text.replace(/[\p{Cc}\p{Cf}]/gu, (c) => `\\u${c.codePointAt(0).toString(16).padStart(4, "0")}`);

export const spoken = (word) => word.replace("_", " ");

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export function figure(value, digits = 4) {
  if (value === null || value === undefined) return "\u2013";
  const size = Math.abs(value);
  return size !== 0 && (size < 1e-3 || size >= 1e7)
    ? Number(value.toPrecision(digits)).toExponential()
    : String(Number(value.toPrecision(digits)));
}

export function card(title) {
  const value = element("span", "value");
  return { root: element("section", "card", element("h3", "", element("span", "", visible(title)), value)), value };
}
