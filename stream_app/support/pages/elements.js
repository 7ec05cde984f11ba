// Everything reaches a page as text, never as markup: names and records come from outside.

export const byId = (id) => document.getElementById(id);

const isWanted = (value) => value !== false && value !== null && value !== undefined;

// Children are strings, elements and lists of them. A child or an attribute that is false or null is left out.
export function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) if (isWanted(value)) made.setAttribute(name, value);
  made.append(...children.flat(Infinity).filter(isWanted));
  return made;
}

// Changes only what differs, so that focus, scrolling and selected text outlive a refresh.
export function fill(target, ...children) {
  mend(target, [...element("div", {}, children).childNodes]);
}

function mend(parent, wanted) {
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) return parent.append(node);
    if (old.isEqualNode(node)) return;
    if (old.nodeName !== node.nodeName || node instanceof Text) return old.replaceWith(node);
    for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of node.attributes) old.setAttribute(name, value);
    mend(old, [...node.childNodes]);
  });
}

export function row([name, ...cells], attributes = {}) {
  return element(
    "tr",
    attributes,
    element("th", { scope: "row" }, name),
    cells.map((cell) => element("td", {}, cell)),
  );
}

// A row is its cells, or one made by `row`. The table scrolls under its rows' names, by keyboard too.
export function table(label, headings, rows) {
  const head = element(
    "thead",
    {},
    element(
      "tr",
      {},
      headings.map((each) => element("th", { scope: "col" }, each)),
    ),
  );
  const body = element(
    "tbody",
    {},
    rows.map((each) => (Array.isArray(each) ? row(each) : each)),
  );
  const region = { class: "scroll", tabindex: 0, role: "region", "aria-label": label };
  return element("div", region, element("table", {}, head, body));
}

export const policyName = (name) => element("span", { class: "policy", "data-colour": name }, name);
