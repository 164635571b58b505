// The switches, and what they choose.

const blocks = [...document.querySelectorAll("script.view")];
const state = { view: null, difference: "lift", segment: null, value: null };
// The labels behind each switch. An option's own value would lose their spaces.
const offered = {};

// Fills a switch and returns its choice: the wanted one if it is on offer, or else the first.
function offer(name, labels, wanted) {
  const select = byId(name);
  offered[name] = labels;
  fill(select, labels.map((label) => html("option", {}, label)));
  select.selectedIndex = Math.max(labels.indexOf(wanted), 0);
  select.parentElement.hidden = labels.length < (name === "metric" || name === "segment" ? 1 : 2);
  return labels[select.selectedIndex];
}

function chosen(name) {
  return offered[name]?.[byId(name).selectedIndex];
}

// Each switch narrows down the options of the next.
function chooseView(wanted) {
  let candidates = blocks;
  for (const name of ["experiment", "metric", "arm"]) {
    const labels = [...new Set(candidates.map((block) => block.dataset[name]))];
    const label = offer(name, labels, wanted[name]);
    candidates = candidates.filter((block) => block.dataset[name] === label);
  }
  const view = JSON.parse(candidates[0].textContent);
  const name = offer("segment", view.segments.map((segment) => segment.name), chosen("segment"));
  const segment = view.segments.find((candidate) => candidate.name === name) ?? null;
  const sameValue = (value) => name === state.segment?.name && value.label === state.value?.label;
  const value = segment?.values.find((candidate) => sameValue(candidate) && candidate.history) ?? null;
  draw({ view, segment, value });
}

function chooseValue(value) {
  draw({ value });
  byId("history").scrollIntoView({ block: "nearest" });
}

function draw(changes) {
  Object.assign(state, changes);
  drawHistory(byId("history"), state, chooseValue);
  drawSegments(byId("segments"), state, chooseValue);
  drawUnits(byId("units"), state);
}

// The decision's rows are in the order of the blocks.
function linkMetric(name, i) {
  const click = () => {
    chooseView(blocks[i].dataset);
    byId("charts").scrollIntoView();
  };
  fill(name, html("button", { class: "link", click }, name.textContent));
}

function redrawWhenResized() {
  let width = byId("charts").clientWidth;
  addEventListener("resize", () => {
    // A phone's address bar changes the height all the time.
    if (width === byId("charts").clientWidth || byId("charts").hidden) return;
    width = byId("charts").clientWidth;
    drawHistory(byId("history"), state, chooseValue);
    drawUnits(byId("units"), state);
  });
}

byId("switches").addEventListener("change", ({ target }) => {
  if (target.name === "difference") draw({ difference: target.value });
  else if (target.id === "experiment") goTo(chosen("experiment"));
  else chooseView({ experiment: chosen("experiment"), metric: chosen("metric"), arm: chosen("arm") });
  // What this switch changes may be out of sight.
  if (target.id === "segment") byId("forests").querySelector(".segment").scrollIntoView({ block: "nearest" });
});
document.body.classList.add("scripted");
document.querySelectorAll(".metrics").forEach(drawDecisionBars);
document.querySelectorAll(".metrics .name span").forEach(linkMetric);
if (shared.severalExperiments) {
  addEventListener("hashchange", () => {
    followAddress(chooseView);
    scrollTo(0, 0);
  });
  followAddress(chooseView);
} else {
  byId("charts").hidden = false;
  chooseView({});
}
redrawWhenResized();
