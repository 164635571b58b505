// Building elements. Text is only ever appended as text, so a label cannot become markup.

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else element.setAttribute(name, value);
  }
  return fill(element, children);
}

// A child that is null or false is skipped, so that `condition && child` works.
function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child !== null && child !== false));
  return element;
}

function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function byId(id) {
  return document.getElementById(id);
}

// A page in a hidden frame has no width. A chart scales, so any width will do until it has one.
function chartWidth(card) {
  const style = getComputedStyle(card);
  return Math.max(card.clientWidth - parseFloat(style.paddingLeft) - parseFloat(style.paddingRight), 260);
}
