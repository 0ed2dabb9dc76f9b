const groups = new Map();

// Draws into the element just before the calling script, once that comes into view: a suite has hundreds of plots.
function draw({ data, layout, group }) {
  const element = document.currentScript.previousElementSibling;
  if (group && !groups.has(group)) groups.set(group, { drawn: [], range: null });
  const shared = groups.get(group);
  let drawn = false;

  function follow(change) {
    if (!("xaxis.range[0]" in change || change["xaxis.autorange"])) return;
    shared.range = element.layout.xaxis.range.slice();
    for (const other of shared.drawn) {
      if (other !== element) Plotly.relayout(other, { "xaxis.range": shared.range.slice() });
    }
  }

  function show() {
    if (drawn) return;
    drawn = true;
    if (shared?.range) layout.xaxis = { ...layout.xaxis, range: shared.range.slice() };
    const modeBarButtons = [["toImage", "zoom2d", "pan2d", "autoScale2d"]];
    Plotly.newPlot(element, data, layout, { responsive: true, displaylogo: false, modeBarButtons });
    shared?.drawn.push(element);
    if (shared) element.on("plotly_relayout", follow);
  }

  const watch = (entries) => entries.some((entry) => entry.isIntersecting) && show();
  new IntersectionObserver(watch, { rootMargin: "4000px" }).observe(element);
  addEventListener("beforeprint", show);
}
