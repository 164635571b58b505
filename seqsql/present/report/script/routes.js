// With several experiments, the address says which is on show. Without one, it is the overview.

const sections = [...document.querySelectorAll(".experiment")];

function goTo(experiment) {
  location.hash = sections.find((section) => section.dataset.experiment === experiment).id;
}

function followAddress(chooseView) {
  const section = sections.find(({ id }) => `#${id}` === location.hash);
  const experiment = section?.dataset.experiment;
  for (const each of sections) each.hidden = each !== section;
  document.querySelectorAll(".of-all").forEach((part) => (part.hidden = Boolean(section)));
  byId("legend").hidden = !section;
  byId("charts").hidden = !section?.querySelector(".metrics");
  if (!byId("charts").hidden) chooseView({ experiment });
}
