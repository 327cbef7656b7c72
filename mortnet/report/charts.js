// Draws each element that has `data-chart`, from the numbers of chart_data.py, and again at every choice.
"use strict";
(async () => {
  const BLUE = "#1f5a8a", ORANGE = "#c8571b", GREY = "#566070", PER = 1e5;
  const COLOURS = [BLUE, ORANGE, "#3b9668", "#b0374f", "#7a5ba6", "#c9a227", "#49a5c4", "#8a6a4f", "#d98bb5", "#8a94a3"];
  const RED_TO_BLUE = [[0, "#a51c30"], [0.25, "#ee9b7c"], [0.5, "#f7f7f7"], [0.75, "#7db5d6"], [1, "#17508f"]];
  // In pixels, as page.css lays out a printed page.
  const PRINTED = { whole: 680, half: 330 };

  const bytes = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const unzipped = (id) => {
    const zipped = new Blob([bytes(document.getElementById(id).textContent)]);
    return new Response(zipped.stream().pipeThrough(new DecompressionStream("gzip"))).text();
  };
  const [library, json] = await Promise.all([unzipped("library"), unzipped("numbers")]);
  document.head.append(Object.assign(document.createElement("script"), { textContent: library }));
  const numbers = JSON.parse(json);

  function rows({ columns, floats }, factor = 1) {
    const flat = Array.from(new Float32Array(bytes(floats).buffer), (x) => (Number.isFinite(x) ? factor * x : null));
    return Array.from({ length: flat.length / columns }, (_, row) => flat.slice(row * columns, (row + 1) * columns));
  }
  // Plotly reads tags in its texts, and a user's label has none.
  const text = (label) => String(label).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
  const shortened = (label, most) => (label.length > most ? `${label.slice(0, most - 1)}…` : label);
  const axis = (title, more) => ({ title: { text: title, standoff: 8 }, ...more });
  const wholeNumbers = (values) => ({ tickformat: "d", dtick: Math.max(...values) - Math.min(...values) < 6 ? 1 : undefined });
  // Without the gaps, which would stretch the axis.
  const dots = (name, x, y) => ({ name, x: x.filter((_, at) => y[at] !== null), y: y.filter((value) => value !== null), mode: "markers", marker: { color: GREY, size: 4 } });
  const line = (name, x, y, color, dash) => ({ name, x, y, mode: x.length > 1 ? "lines" : "markers", line: { color, dash }, marker: { color } });

  function fan(name, x, point, lower, upper, format) {
    const edge = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip", showlegend: false };
    return [
      // Zero has no place on a log axis, and would tear the band.
      { ...edge, y: lower.map((low, at) => (low > 0 ? low : point[at] / 100)) },
      { ...edge, y: upper, fill: "tonexty", fillcolor: "rgba(31, 90, 138, 0.2)" },
      {
        ...line(name, x, point, BLUE),
        customdata: lower.map((low, at) => [low, upper[at]]),
        hovertemplate: `%{y:${format}} (${numbers.level}: %{customdata[0]:${format}} to %{customdata[1]:${format}})`,
      },
    ];
  }

  function map({ ages, ageLabels }, years, z, reach, title, more) {
    const middles = ages.map((age, at) => (age + (ages[at + 1] ?? 2 * age - (ages[at - 1] ?? age - 1))) / 2);
    const trace = {
      type: "heatmap", x: years, y: [...ages, 2 * middles.at(-1) - ages.at(-1)], z, zmin: -reach, zmax: reach,
      text: z.map((row, at) => row.map(() => ageLabels[at])), colorscale: RED_TO_BLUE, hoverongaps: false,
      colorbar: { title: { text: title, side: "right" }, thickness: 10, outlinewidth: 0, xpad: 4 },
      hovertemplate: `Age %{text} in %{x}<br>${title}: %{z:.2f}<extra></extra>`, ...more,
    };
    const layout = { xaxis: wholeNumbers(years), yaxis: axis("Age", { showgrid: false }), hovermode: "closest", plot_bgcolor: "#ccc", height: 360 };
    return { traces: [trace], layout };
  }

  const otherName = numbers.scenarioIsOther ? "Scenario" : "No scenario";
  function rateAxis(traces) {
    const rates = traces.flatMap((trace) => trace.y).filter((rate) => rate > 0);
    const span = Math.max(...rates) / Math.min(...rates), dtick = span > 300 ? 1 : span > 5 ? "D2" : undefined;
    return axis("Deaths per 100,000", { type: "log", dtick, nticks: 6, hoverformat: ",.4~r", tickformat: ",~r", minorloglabels: "complete" });
  }
  const yearsAxis = () => axis("Years", { hoverformat: ".2f" });
  const scenarioPair = ({ expectancy }, age) => {
    const pair = [rows(expectancy.e)[age], rows(expectancy.other)[age]];
    return numbers.scenarioIsOther ? pair : pair.reverse();
  };

  // Each gives its traces and layout, and says `of` which choices it is.
  const CHARTS = {
    expectancy({ population: { expectancy, past, future }, age, exactAge }) {
      const at = (name) => rows(expectancy[name])[age];
      return {
        traces: [dots(numbers.pastName, past, at("observed")), ...fan("Forecast", future, at("e"), at("lower"), at("upper"), ".2f")],
        layout: { xaxis: wholeNumbers([...past, ...future]), yaxis: yearsAxis() },
        of: [exactAge],
      };
    },
    scenario({ population, age, exactAge }) {
      const [without, under] = scenarioPair(population, age), { future } = population;
      return {
        traces: [line("No scenario", future, without, BLUE), line("Scenario", future, under, ORANGE, "dash")],
        layout: { xaxis: wholeNumbers(future), yaxis: yearsAxis() },
        of: [exactAge],
      };
    },
    gain({ population, age, exactAge }) {
      const [without, under] = scenarioPair(population, age), { future } = population;
      return {
        traces: [{ type: "bar", name: "Gain", x: future, y: under.map((e, at) => e - without[at]), marker: { color: ORANGE } }],
        layout: { xaxis: wholeNumbers(future), yaxis: yearsAxis(), showlegend: false },
        of: [exactAge],
      };
    },
    split({ population: { split: { ages, parts, span } } }) {
      const x = ages.map((age, at) => (at + 1 === ages.length ? `${age}+` : ages[at + 1] - age > 1 ? `${age}–${ages[at + 1] - 1}` : `${age}`));
      return {
        traces: parts.map((part, at) => ({ type: "bar", name: text(shortened(part.name, 20)), x, y: part.years, marker: { color: COLOURS[at] } })),
        layout: {
          barmode: "relative", showlegend: parts.length > 1, height: parts.length > 3 ? 380 : undefined,
          legend: { entrywidth: 0.5, entrywidthmode: "fraction", itemwidth: 30, font: { size: 10 } },
          xaxis: axis("Age", { type: "category", nticks: 6, tickangle: 0 }), yaxis: axis("Years", { hoverformat: "+.3f" }),
        },
        of: [`At age ${ages[0]}, from ${span[0]} to ${span[1]}`],
      };
    },
    rates({ population: { past, future }, cause, age, ageName }) {
      const at = (name) => rows(cause[name], PER)[age];
      const traces = [dots(numbers.pastName, past, at("observed")), ...fan("Forecast", future, at("rate"), at("lower"), at("upper"), ",.4~r")];
      if (cause.other) traces.push(line(otherName, future, at("other"), ORANGE, "dash"));
      return { traces, layout: { xaxis: wholeNumbers([...past, ...future]), yaxis: rateAxis(traces) }, of: [cause.name, ageName] };
    },
    profile({ population: { ages, past, future }, cause }) {
      const observed = rows(cause.observed, PER), last = (name) => rows(cause[name], PER).map((row) => row.at(-1));
      const year = Math.max(0, past.findLastIndex((_, at) => observed.some((row) => row[at] !== null)));
      const traces = [
        dots(`${numbers.pastName} ${past[year]}`, ages, observed.map((row) => row[year])),
        ...fan(`Forecast ${future.at(-1)}`, ages, last("rate"), last("lower"), last("upper"), ",.4~r"),
      ];
      return { traces, layout: { xaxis: axis("Age"), yaxis: rateAxis(traces) }, of: [cause.name] };
    },
    improvements({ population, cause }) {
      const { past, future } = population, x = (past.at(-1) + future[0]) / 2;
      const drawn = map(population, [...past.slice(1), ...future], rows(cause.improvement, 100), 6, "Per cent a year");
      drawn.layout.shapes = [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { width: 1.5, dash: "dash", color: "#1c2430" } }];
      return { ...drawn, of: [cause.name] };
    },
    residuals({ population, cause }) {
      const z = rows(cause.residuals), { ages, past } = population;
      const drawn = map(population, past, z, cause.reach, cause.measure, { reversescale: true });
      // An experience, or a model's window, may fill only a corner.
      const years = past.filter((_, at) => z.some((row) => row[at] !== null)), known = (row) => row.some((x) => x !== null);
      if (years.length) {
        const half = (past[1] - past[0]) / 2, edges = drawn.traces[0].y;
        drawn.layout.xaxis = { ...wholeNumbers(years), range: [years[0] - half, years.at(-1) + half] };
        drawn.layout.yaxis.range = [ages[z.findIndex(known)], edges[z.findLastIndex(known) + 1]];
      }
      return { ...drawn, of: [cause.name] };
    },
    influence(_, number) {
      const one = numbers.influences[number];
      return map(one, one.years, rows(one.values), one.reach, one.unit);
    },
    ranking(_, number) {
      const { names, e, lower, upper, whole } = numbers.rankings[number], y = names.map((_, at) => at);
      const trace = {
        x: e, y, mode: "markers", marker: { color: BLUE }, text: names.map(text), customdata: lower.map((low, at) => [low, upper[at]]),
        error_x: { array: upper.map((x, at) => x - e[at]), arrayminus: lower.map((x, at) => e[at] - x), width: 0, thickness: 1, color: BLUE },
        hovertemplate: "%{text}<br>%{x:.2f} (%{customdata[0]:.2f} to %{customdata[1]:.2f})<extra></extra>",
      };
      const short = names.map((name) => text(shortened(name, innerWidth < 600 ? 26 : 32)));
      const layout = {
        height: 70 + 14 * names.length, hovermode: "closest", showlegend: false, xaxis: axis("Years", { showgrid: true }),
        yaxis: { tickvals: y, ticktext: short, tickfont: { size: 10 }, range: [-1, names.length] },
        shapes: whole === null ? [] : [{ type: "line", x0: whole, x1: whole, yref: "paper", y0: 0, y1: 1, line: { width: 1, color: GREY } }],
      };
      return { traces: [trace], layout };
    },
    search() {
      const { setting, at, score } = numbers.search, numeric = at.every((x) => typeof x === "number");
      const type = !numeric ? "category" : at[0] > 0 && at.at(-1) > 50 * at[0] ? "log" : "linear";
      return {
        traces: [{ ...line("Best score", numeric ? at : at.map(text), score, BLUE), mode: numeric ? "lines+markers" : "markers" }],
        layout: { xaxis: axis(text(setting), { type }), yaxis: axis("Best score"), showlegend: false },
      };
    },
    errors() {
      const style = (at) => [COLOURS[at % 10], ["solid", "dash", "dot"][Math.floor(at / 10) % 3]];
      return {
        traces: numbers.errors.map((each, at) => ({ ...line(text(each.name), each.at, each.errors, ...style(at)), mode: "lines+markers" })),
        layout: {
          xaxis: axis("Years ahead", wholeNumbers(numbers.errors.flatMap((each) => each.at))), yaxis: { rangemode: "tozero", hoverformat: ".2f" },
          height: 340 + 6 * numbers.errors.length,
        },
      };
    },
  };

  const [populations, causes, ages] = ["population", "cause", "age"].map((id) => document.getElementById(id));

  function offer(select, labels, otherwise) {
    const kept = labels.indexOf(select.selectedOptions[0]?.label);
    select.replaceChildren(...labels.map((label) => new Option(label)));
    select.selectedIndex = Math.max(0, kept < 0 ? otherwise : kept);
  }

  // Populations may differ in their causes and ages.
  function choices() {
    if (!populations) return {};
    const population = numbers.populations[populations.selectedIndex];
    offer(causes, population.causes.map((cause) => cause.name), 0);
    offer(ages, population.ageLabels, population.ages.indexOf(numbers.age));
    const age = ages.selectedIndex;
    const names = { ageName: `Age ${population.ageLabels[age]}`, exactAge: `At age ${population.ages[age]}` };
    return { population, cause: population.causes[causes.selectedIndex], age, ...names };
  }

  function draw(printing = false) {
    const chosen = choices();
    return Promise.all(Array.from(document.querySelectorAll("[data-chart]"), (element) => {
      const { traces, layout, of } = CHARTS[element.dataset.chart](chosen, Number(element.dataset.number));
      if (of) element.parentNode.querySelector(".chosen").textContent = [chosen.population.name, ...of].filter(Boolean).join(" · ");
      // A drag would zoom where a phone's reader means to scroll.
      const shared = { automargin: true, fixedrange: true, zeroline: false, gridcolor: "#e6e9ee" };
      return Plotly.react(element, traces, {
        font: { family: "system-ui, sans-serif", size: printing ? 10 : 12, color: "#1c2430" },
        margin: { l: 10, r: 10, t: 10, b: 10 }, hovermode: "x unified", dragmode: false, showlegend: traces.length > 1,
        ...layout,
        legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal", ...layout.legend },
        width: printing ? PRINTED[element.closest(".pair") ? "half" : "whole"] : element.parentNode.clientWidth,
        height: layout.height ?? (printing ? 240 : 310),
        xaxis: { ...shared, showgrid: false, ticks: "outside", showline: true, linecolor: "#8a94a3", ...layout.xaxis },
        yaxis: { ...shared, ...layout.yaxis },
      }, { displayModeBar: false });
    }));
  }

  let printing = false, width = innerWidth;
  addEventListener("change", () => draw());
  addEventListener("resize", () => {
    if (!printing && width !== innerWidth) draw();
    width = innerWidth;
  });
  addEventListener("beforeprint", () => {
    for (const details of document.querySelectorAll("details")) details.open = true;
    draw((printing = true));
  });
  addEventListener("afterprint", () => draw((printing = false)));
  await draw();
  document.body.dataset.drawn = "true";
})();
