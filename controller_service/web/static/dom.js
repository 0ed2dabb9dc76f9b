// Building the page. Text only ever enters as text, never as markup.

export const $ = (selector, parent = document) => parent.querySelector(selector);

export function element(name, attributes = {}, ...children) {
  const node = document.createElement(name);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) node.addEventListener(key.slice(2), value);
    else setAttribute(node, key, value);
  }
  node.append(...children);
  return node;
}

// These two leave an unchanged node alone, which spares the browser a layout.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function setAttribute(node, name, value) {
  if (value === null || value === undefined) node.removeAttribute(name);
  else if (node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
}

// Keep one child for each item. A row that stays is not rebuilt, so it keeps the keyboard's focus.
export function syncRows(parent, items, keyOf, build) {
  const wanted = new Map(items.map((item) => [keyOf(item), item]));
  for (const row of [...parent.children]) if (!wanted.has(row.dataset.key)) row.remove();
  const present = new Map([...parent.children].map((row) => [row.dataset.key, row]));
  [...wanted].forEach(([key, item], place) => {
    const row = present.get(key) ?? build(item);
    setAttribute(row, "data-key", key);
    if (parent.children[place] !== row) parent.insertBefore(row, parent.children[place] ?? null);
  });
}
