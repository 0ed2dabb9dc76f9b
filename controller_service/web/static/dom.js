// Helpers that build the page. Text is always inserted as text, never as markup.

export const $ = (selector, parent = document) => parent.querySelector(selector);

// Create an element. An attribute whose name starts with "on" is an event listener.
export function element(name, attributes = {}, ...children) {
  const node = document.createElement(name);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) node.addEventListener(key.slice(2), value);
    else setAttribute(node, key, value);
  }
  node.append(...children);
  return node;
}

// setText and setAttribute write only if the value has changed, which saves the browser a layout.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// A null or undefined value removes the attribute.
export function setAttribute(node, name, value) {
  if (value === null || value === undefined) node.removeAttribute(name);
  else if (node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
}

// Give `parent` one child for each item, in order. `keyOf(item)` identifies a row, and `build(item)` creates it.
// An existing row is not rebuilt, so it keeps the keyboard's focus.
export function syncRows(parent, items, keyOf, build) {
  const itemsByKey = new Map(items.map((item) => [keyOf(item), item]));
  for (const row of [...parent.children]) if (!itemsByKey.has(row.dataset.key)) row.remove();
  const rowsByKey = new Map([...parent.children].map((row) => [row.dataset.key, row]));
  [...itemsByKey].forEach(([key, item], place) => {
    const row = rowsByKey.get(key) ?? build(item);
    setAttribute(row, "data-key", key);
    if (parent.children[place] !== row) parent.insertBefore(row, parent.children[place] ?? null);
  });
}
