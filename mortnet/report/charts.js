// Draws each element that has `data-chart`, from the numbers of chart_data.py, and again at every choice.
"use strict";
(async () => {
  const BLUE = "#1f5a8a", ORANGE = "#c8571b", GREY = "#566070", PER = 1e5, RATE = ",.4~r";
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

  const unpacked = new WeakMap();
  function rows(array, factor = 1) {
    if (!unpacked.has(array)) {
      const flat = Array.from(new Float32Array(bytes(array.floats).buffer), (x) => (Number.isFinite(x) ? factor * x : null));
      const { columns } = array;
      unpacked.set(array, Array.from({ length: flat.length / columns }, (_, row) => flat.slice(row * columns, (row + 1) * columns)));
    }
    return unpacked.get(array);
  }
  // Plotly reads tags in its texts, and a user's label has none.
  const text = (label) => String(label).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
  const shortened = (label, most) => (label.length > most ? `${label.slice(0, most - 1)}…` : label);
  const axis = (title, more) => ({ title: { text: title, standoff: 8 }, ...more });
  const wholeNumbers = (values) => ({ tickformat: "d", dtick: Math.max(...values) - Math.min(...values) < 6 ? 1 : undefined });
  const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
  const greatest = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);

  // Every label says whose point it is and where it stands, so that no point is read as another year's.
  const told = (name, figure) => `${name}<br>%{x}: ${figure}<extra></extra>`;
  const banded = (format) => `%{y:${format}} (${numbers.level}: %{customdata[0]:${format}} to %{customdata[1]:${format}})`;
  const ends = (lower, upper) => lower.map((low, at) => [low, upper[at]]);
  const errorBars = (point, lower, upper, color) => ({
    array: upper.map((high, at) => high - point[at]), arrayminus: lower.map((low, at) => point[at] - low), width: 0, thickness: 1, color,
  });
  // Without the gaps, which would stretch the axis.
  const dots = (name, x, y, format) => ({
    name, x: x.filter((_, at) => y[at] !== null), y: y.filter((value) => value !== null), mode: "markers",
    marker: { color: GREY, size: 4 }, hovertemplate: told(name, `%{y:${format}}`),
  });
  const line = (name, x, y, format, color, dash) => ({
    name, x, y, mode: x.length > 1 ? "lines" : "markers", line: { color, dash }, marker: { color }, hovertemplate: told(name, `%{y:${format}}`),
  });

  function fan(name, x, point, lower, upper, format, color = BLUE) {
    const edge = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip", showlegend: false };
    return [
      { ...edge, y: lower },
      { ...edge, y: upper, fill: "tonexty", fillcolor: `${color}33` },
      { ...line(name, x, point, format, color), customdata: ends(lower, upper), hovertemplate: told(name, banded(format)) },
    ];
  }

  // Zero has no place on a log axis, and would tear the band.
  const rateFan = (name, x, point, lower, upper) => fan(name, x, point, lower.map((low, at) => (low > 0 ? low : point[at] / 100)), upper, RATE);

  // A legend has little room, but a label has a cause's whole name.
  const causeBars = (name, x, y, format, at) => ({
    type: "bar", name: text(shortened(name, 20)), x, y, marker: { color: COLOURS[at] }, hovertemplate: told(text(name), `%{y:${format}}`),
  });
  const CAUSE_LEGEND = { entrywidth: 0.5, entrywidthmode: "fraction", itemwidth: 30, font: { size: 10 } };

  function map({ ages, ageLabels }, years, z, reach, title, more) {
    const middles = ages.map((age, at) => (age + (ages[at + 1] ?? 2 * age - (ages[at - 1] ?? age - 1))) / 2);
    const trace = {
      type: "heatmap", x: years, y: [...ages, 2 * middles.at(-1) - ages.at(-1)], z, zmin: -reach, zmax: reach,
      text: z.map((row, at) => row.map(() => ageLabels[at])), colorscale: RED_TO_BLUE, hoverongaps: false,
      colorbar: { title: { text: title, side: "right" }, thickness: 10, outlinewidth: 0, xpad: 4 },
      hovertemplate: `Age %{text} in %{x}<br>${title}: %{z:.2f}<extra></extra>`, ...more,
    };
    const layout = { xaxis: wholeNumbers(years), yaxis: axis("Age", { showgrid: false }), plot_bgcolor: "#ccc", height: 360 };
    return { traces: [trace], layout };
  }

  function padded(values, share = 0.05) {
    const low = least(values), high = greatest(values), margin = share * (high - low || Math.abs(high) || 1);
    return [low - margin, high + margin];
  }
  const yearAxis = (years) => ({ ...wholeNumbers(years), range: years.length > 1 ? padded(years, 0.03) : undefined });
  const known = (values) => values.filter((value) => value !== null && value !== undefined);

  function logRateAxis(values) {
    const range = padded(values.filter((rate) => rate > 0).map(Math.log10)), span = 10 ** (range[1] - range[0]);
    const dtick = span > 300 ? 1 : span > 5 ? "D2" : undefined;
    return axis("Deaths per 100,000", { type: "log", range, dtick, nticks: 6, tickformat: ",~r", minorloglabels: "complete" });
  }

  // The chosen cause and age in another population, which may lack them.
  function sameChoice(population, { cause, ageLabel }) {
    return { population, cause: population.causes.find(({ name }) => name === cause.name), age: population.ageLabels.indexOf(ageLabel) };
  }
  // The values that `pick` takes from every population. An axis that spans them stays as it is when the reader switches.
  const inAll = (chosen, pick) => known(
    numbers.populations.map((each) => sameChoice(each, chosen)).filter(({ cause, age }) => cause && age >= 0).flatMap(pick),
  );
  const allYears = () => {
    const years = numbers.populations.flatMap(({ past, future, expectancy }) => {
      const first = numbers.pastIsFitted ? rows(expectancy.past)[0].findIndex((e) => e !== null) : 0;
      return [past[Math.max(0, first)], future.at(-1)];
    });
    return yearAxis(years);
  };

  // The sum that the chosen population is part of, as one line through its past and its forecast.
  function wholeLine(chosen, format, series) {
    const whole = numbers.populations[chosen.population.whole];
    const same = whole && sameChoice(whole, chosen);
    if (!same?.cause || same.age < 0) return [];
    const trace = line(text(whole.name), [...whole.past, ...whole.future], series(same).map((y) => y || null), format, ORANGE);
    return [{ ...trace, line: { color: ORANGE, width: 1.5 } }];
  }

  const expectancies = (...names) => ({ population, age }) => names.flatMap((name) => rows(population.expectancy[name])[age]);
  const ratesAtAge = (...names) => ({ cause, age }) => names.flatMap((name) => (cause[name] ? rows(cause[name], PER)[age] : []));
  const gains = (...names) => ({ population: { gain }, age }) => (gain ? names.flatMap((name) => rows(gain[name])[age]) : []);
  const AT_ONE = { type: "line", xref: "paper", x0: 0, x1: 1, y0: 1, y1: 1, line: { width: 1, dash: "dot", color: GREY } };
  const NOTHING = { traces: [], layout: {}, of: ["The scenario leaves this population as it is"] };

  // Each gives its traces and layout, and says `of` which choices it is.
  const CHARTS = {
    expectancy(chosen) {
      const { past, future } = chosen.population, at = (name) => expectancies(name)(chosen);
      const before = numbers.pastIsFitted ? line("Fitted", past, at("past"), ".2f", GREY, "dot") : dots(numbers.pastName, past, at("past"), ".2f");
      return {
        traces: [before, ...fan("Forecast", future, at("e"), at("lower"), at("upper"), ".2f"), ...wholeLine(chosen, ".2f", expectancies("past", "e"))],
        layout: { xaxis: allYears(), yaxis: axis("Years", { range: padded(inAll(chosen, expectancies("past", "lower", "upper"))) }) },
        of: [chosen.exactAge],
      };
    },
    scenario(chosen) {
      if (!chosen.population.gain) return NOTHING;
      const { years } = chosen.population.gain, at = (name) => gains(name)(chosen);
      return {
        traces: [line("No scenario", years, at("baseline"), ".2f", BLUE), line("Scenario", years, at("e"), ".2f", ORANGE, "dash")],
        layout: { xaxis: yearAxis(years), yaxis: axis("Years", { range: padded(inAll(chosen, gains("baseline", "e"))) }) },
        of: [chosen.exactAge],
      };
    },
    gain(chosen) {
      if (!chosen.population.gain) return NOTHING;
      const { years } = chosen.population.gain, at = (name) => gains(name)(chosen);
      const range = padded([0, ...inAll(chosen, gains("lower", "upper"))]);
      return {
        traces: fan("Gain", years, at("gain"), at("lower"), at("upper"), ".2f", ORANGE),
        layout: { xaxis: yearAxis(years), yaxis: axis("Years", { range, zeroline: true }), showlegend: false },
        of: [chosen.exactAge],
      };
    },
    averted({ population: { averted } }) {
      if (!averted) return NOTHING;
      return {
        traces: fan("Deaths averted", averted.year, averted.averted, averted.lower, averted.upper, ",.0f", ORANGE),
        layout: { xaxis: yearAxis(averted.year), yaxis: axis("Deaths a year", { rangemode: "tozero", zeroline: true }), showlegend: false },
        of: ["All ages and causes"],
      };
    },
    split({ population: { split: { ages, parts, span } } }) {
      const x = ages.map((age, at) => (at + 1 === ages.length ? `${age}+` : ages[at + 1] - age > 1 ? `${age}–${ages[at + 1] - 1}` : `${age}`));
      const stacked = ({ split }, side) => split.ages.map((_, at) => split.parts.reduce((sum, part) => sum + side(0, part.years[at]), 0));
      const range = padded(numbers.populations.flatMap((each) => [...stacked(each, Math.min), ...stacked(each, Math.max)]));
      return {
        traces: parts.map((part, at) => causeBars(part.name, x, part.years, ".3f", at)),
        layout: {
          barmode: "relative", showlegend: parts.length > 1, height: parts.length > 3 ? 380 : undefined, legend: CAUSE_LEGEND,
          xaxis: axis("Age", { type: "category", nticks: 6, tickangle: 0 }), yaxis: axis("Years", { range }),
        },
        of: [`At age ${ages[0]}, from ${span[0]} to ${span[1]}`],
      };
    },
    rates(chosen) {
      const { population: { past, future }, cause } = chosen, at = (name) => ratesAtAge(name)(chosen);
      const traces = [
        dots(numbers.pastName, past, at("observed"), RATE),
        ...rateFan("Forecast", future, at("rate"), at("lower"), at("upper")),
        ...wholeLine(chosen, RATE, ratesAtAge("observed", "rate")),
      ];
      if (cause.other) traces.push(line(numbers.otherName, future, at("other"), RATE, ORANGE, "dash"));
      // A log axis would hide the years without deaths, and leave every other dot above the forecast.
      const all = inAll(chosen, ratesAtAge("observed", "rate", "lower", "upper", "other"));
      const hasZeros = inAll(chosen, ratesAtAge("observed")).includes(0);
      const yaxis = hasZeros ? axis("Deaths per 100,000", { type: "linear", range: padded(all), tickformat: ",~r" }) : logRateAxis(all);
      return { traces, layout: { xaxis: allYears(), yaxis }, of: [cause.name, chosen.ageName] };
    },
    profile(chosen) {
      const profiles = ({ population: { ages, past }, cause }) => {
        const from = ages.findIndex((age) => age >= numbers.youngest), observed = rows(cause.observed, PER).slice(from);
        const year = Math.max(0, past.findLastIndex((_, at) => observed.some((row) => row[at] !== null)));
        const [rate, lower, upper] = ["rate", "lower", "upper"].map((name) => rows(cause[name], PER).slice(from).map((row) => row.at(-1)));
        return { x: ages.slice(from), year: past[year], seen: observed.map((row) => row[year]), rate, lower, upper };
      };
      const { x, year, seen, rate, lower, upper } = profiles(chosen);
      const yaxis = logRateAxis(inAll(chosen, (each) => ["seen", "rate", "lower", "upper"].flatMap((name) => profiles(each)[name])));
      const traces = [
        dots(`${numbers.pastName} ${year}`, x, seen.map((value) => value || null), RATE),
        ...rateFan(`Forecast ${chosen.population.future.at(-1)}`, x, rate, lower, upper),
      ];
      const without = x.filter((_, at) => seen[at] === 0), [low, high] = yaxis.range;
      if (without.length) {
        traces.push({
          name: "No deaths", x: without, y: without.map(() => 10 ** (low + 0.02 * (high - low))), mode: "markers",
          marker: { color: GREY, size: 6, symbol: "triangle-down-open" }, hovertemplate: told(`${numbers.pastName} ${year}`, "no deaths"),
        });
      }
      return { traces, layout: { xaxis: axis("Age"), yaxis }, of: [chosen.cause.name] };
    },
    improvements({ population, cause }) {
      const { past, future } = population, x = (past.at(-1) + future[0]) / 2;
      const drawn = map(population, [...past.slice(1), ...future], rows(cause.improvement, 100), 6, "Per cent a year");
      drawn.layout.shapes = [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { width: 1.5, dash: "dash", color: "#1c2430" } }];
      if (numbers.youngest) drawn.layout.yaxis.range = [numbers.youngest, drawn.traces[0].y.at(-1)];
      return { ...drawn, of: [cause.name] };
    },
    residuals(chosen) {
      const { population, cause } = chosen, z = rows(cause.residuals), { ages, past } = population;
      const reach = greatest(inAll(chosen, (each) => each.cause.reach));
      const drawn = map(population, past, z, reach, cause.measure, { reversescale: true });
      // An experience, or a model's window, may fill only a corner.
      const years = past.filter((_, at) => z.some((row) => row[at] !== null)), hasData = (row) => known(row).length > 0;
      if (years.length) {
        const half = (past[1] - past[0]) / 2, edges = drawn.traces[0].y;
        drawn.layout.xaxis = { ...wholeNumbers(years), range: [years[0] - half, years.at(-1) + half] };
        drawn.layout.yaxis.range = [ages[z.findIndex(hasData)], edges[z.findLastIndex(hasData) + 1]];
      }
      return { ...drawn, of: [cause.name] };
    },
    influence(_, number) {
      const one = numbers.influences[number];
      return map(one, one.years, rows(one.values), one.reach, one.unit);
    },
    ratio(_, number) {
      const { bands, curve } = numbers.ratios[number];
      const groups = {
        name: "Age groups", x: bands.age, y: bands.ratio, mode: "markers", marker: { color: GREY }, text: bands.ages,
        error_y: errorBars(bands.ratio, bands.lower, bands.upper, GREY),
        customdata: bands.ages.map((_, at) => ["lower", "upper", "actual", "expected"].map((name) => bands[name][at])),
        hovertemplate: `Ages %{text}: ${banded(".0%")}<br>%{customdata[2]:,.0f} deaths, %{customdata[3]:,.1f} expected<extra></extra>`,
      };
      // The wide intervals of the smallest groups run off the top.
      const top = 1.25 * greatest([1, ...curve.upper, ...bands.lower, ...bands.ratio.filter((_, at) => bands.expected[at] >= 5)]);
      const smooth = curve.age.length ? fan("Smooth ratio", curve.age, curve.ratio, curve.lower, curve.upper, ".0%") : [];
      return { traces: [...smooth, groups], layout: { xaxis: axis("Age"), yaxis: { tickformat: ".0%", range: [0, top] }, shapes: [AT_ONE] } };
    },
    rating(_, number) {
      const { factor, isAmount, level, ratio, lower, upper, observed } = numbers.ratings[number];
      const x = level.map(isAmount ? Number : text);
      const band = fan("Estimate", x, ratio, lower, upper, ".0%");
      const estimate = isAmount
        ? band
        : [{ ...band.at(-1), mode: "markers", marker: { color: BLUE, size: 8, symbol: "square" }, error_y: errorBars(ratio, lower, upper, BLUE) }];
      const xaxis = axis(text(factor), isAmount ? { type: "log", tickformat: ",~r", dtick: 1 } : { type: "category" });
      return { traces: [...estimate, dots("Actual over expected", x, observed, ".0%")], layout: { xaxis, yaxis: { tickformat: ".0%" }, shapes: [AT_ONE] } };
    },
    cash_flows() {
      const { year, payments, lower, upper } = numbers.cashFlows;
      // Payments go on until the last member could have died, long after they can be seen.
      const shown = year.slice(0, payments.findLastIndex((paid) => paid >= greatest(payments) / 500) + 1);
      const bars = { type: "bar", name: "Payments", x: shown, y: payments, marker: { color: BLUE }, customdata: ends(lower, upper) };
      return {
        traces: [{ ...bars, hovertemplate: told("Expected payments", banded(",.4~r")) }],
        layout: { xaxis: wholeNumbers(shown), yaxis: { exponentformat: "B" } },
      };
    },
    pyramid() {
      const { name, sides, first, last } = numbers.projection;
      const traces = sides.flatMap(({ name, age, before, population, lower, upper }, at) => {
        // The bars' areas are the people. An open group is drawn as wide as the group before it.
        const width = age.map((start, group) => (age[group + 1] ?? 2 * start - (age[group - 1] ?? start - 1)) - start);
        const sign = sides.length > 1 && at === 0 ? -1 : 1, scaled = (counts) => counts.map((people, group) => (sign * people) / width[group]);
        const y = age.map((start, group) => start + width[group] / 2);
        return [
          {
            type: "bar", orientation: "h", name: `${name}, ${last}`, x: scaled(population), y, width, marker: { color: `${COLOURS[at]}99` },
            customdata: age.map((start, group) => [start, population[group], lower[group], upper[group]]),
            hovertemplate: `${name} from age %{customdata[0]}, ${last}<br>%{customdata[1]:,.0f} (${numbers.level}: %{customdata[2]:,.0f} to %{customdata[3]:,.0f})<extra></extra>`,
          },
          { name: `${first}`, x: scaled(before), y, mode: "lines", line: { color: "#1c2430", width: 1, shape: "vhv" }, showlegend: at + 1 === sides.length, hoverinfo: "skip" },
        ];
      });
      const reach = greatest(traces.flatMap(({ x }) => x.map(Math.abs))), step = Number((reach / 2.5).toPrecision(1));
      const tickvals = [-2, -1, 0, 1, 2].map((multiple) => multiple * step), short = new Intl.NumberFormat("en", { notation: "compact" });
      const xaxis = axis("People in each year of age", {
        range: [sides.length > 1 ? -1.05 * reach : 0, 1.05 * reach], tickvals, ticktext: tickvals.map((people) => short.format(Math.abs(people))),
      });
      return { traces, layout: { barmode: "overlay", xaxis, yaxis: axis("Age"), height: 380 }, name };
    },
    deaths() {
      const { name, total, causes } = numbers.projection;
      const all = fan("All causes", total.year, total.deaths, total.lower, total.upper, ",.0f", causes.length ? "#1c2430" : BLUE);
      return {
        traces: [...causes.map((cause, at) => causeBars(cause.name, total.year, cause.deaths, ",.0f", at)), ...all],
        layout: {
          barmode: "stack", bargap: 0, height: 380, legend: CAUSE_LEGEND, showlegend: causes.length > 0,
          xaxis: wholeNumbers(total.year), yaxis: axis("Deaths a year", { rangemode: "tozero", exponentformat: "B" }),
        },
        name,
      };
    },
    ranking(_, number) {
      const { names, e, lower, upper, whole } = numbers.rankings[number], y = names.map((_, at) => at);
      const trace = {
        x: e, y, mode: "markers", marker: { color: BLUE }, text: names.map(text), customdata: ends(lower, upper),
        error_x: errorBars(e, lower, upper, BLUE),
        hovertemplate: "%{text}<br>%{x:.2f} (%{customdata[0]:.2f} to %{customdata[1]:.2f})<extra></extra>",
      };
      const short = names.map((name) => text(shortened(name, innerWidth < 600 ? 26 : 32)));
      const layout = {
        height: 70 + 14 * names.length, showlegend: false, xaxis: axis("Years", { showgrid: true }),
        yaxis: { tickvals: y, ticktext: short, tickfont: { size: 10 }, range: [-1, names.length] },
        shapes: whole === null ? [] : [{ type: "line", x0: whole, x1: whole, yref: "paper", y0: 0, y1: 1, line: { width: 1, color: GREY } }],
      };
      return { traces: [trace], layout };
    },
    search() {
      const { setting, at, score } = numbers.search, numeric = at.every((x) => typeof x === "number");
      const type = !numeric ? "category" : at[0] > 0 && at.at(-1) > 50 * at[0] ? "log" : "linear";
      return {
        traces: [{ ...line("Best score", numeric ? at : at.map(text), score, ".4~g", BLUE), mode: numeric ? "lines+markers" : "markers" }],
        layout: { xaxis: axis(text(setting), { type }), yaxis: axis("Best score"), showlegend: false },
      };
    },
    errors() {
      const style = (at) => [COLOURS[at % 10], ["solid", "dash", "dot"][Math.floor(at / 10) % 3]];
      return {
        traces: numbers.errors.map((each, at) => ({ ...line(text(each.name), each.at, each.errors, ".2f", ...style(at)), mode: "lines+markers" })),
        layout: {
          xaxis: axis("Years ahead", wholeNumbers(numbers.errors.flatMap((each) => each.at))), yaxis: { rangemode: "tozero" },
          height: 340 + 6 * numbers.errors.length,
        },
      };
    },
  };

  // What the reader has chosen: a population by its position, and a cause and an age by their labels.
  const choice = { ...numbers.chosen };

  // Shows the options in every copy of a choice, and returns the label that is selected.
  function offer(name, labels, position) {
    for (const select of document.querySelectorAll(`select[name=${name}]`)) {
      select.replaceChildren(...labels.map((label) => new Option(label)));
      select.selectedIndex = Math.max(0, position);
    }
    return labels[Math.max(0, position)];
  }

  // Populations may differ in their causes and ages.
  function choices() {
    if (!numbers.populations) return {};
    const population = numbers.populations[choice.population], { ages, ageLabels, causes } = population;
    offer("population", numbers.populations.map(({ name }) => name), choice.population);
    const names = causes.map(({ name }) => name), causeName = offer("cause", names, names.indexOf(choice.cause));
    const offered = ageLabels.filter((_, at) => ages[at] >= numbers.youngest);
    const ageLabel = offer("age", offered, offered.indexOf(choice.ageLabel ?? ageLabels[ages.indexOf(choice.age)]));
    const age = ageLabels.indexOf(ageLabel);
    return { population, cause: causes[names.indexOf(causeName)], age, ageLabel, ageName: `Age ${ageLabel}`, exactAge: `At age ${ages[age]}` };
  }

  function choose({ name, selectedIndex, selectedOptions: [{ label }] }) {
    Object.assign(choice, { population: { population: selectedIndex }, cause: { cause: label }, age: { ageLabel: label } }[name]);
  }

  function draw(printing = false) {
    const chosen = choices();
    return Promise.all(Array.from(document.querySelectorAll("[data-chart]"), (element) => {
      const { traces, layout, of, name } = CHARTS[element.dataset.chart](chosen, Number(element.dataset.number));
      element.parentNode.querySelector(".chosen").textContent = (of ? [chosen.population.name, ...of] : [name]).filter(Boolean).join(" · ");
      // A drag would zoom where a phone's reader means to scroll.
      const shared = { automargin: true, fixedrange: true, zeroline: false, gridcolor: "#e6e9ee" };
      return Plotly.react(element, traces, {
        font: { family: "system-ui, sans-serif", size: printing ? 10 : 12, color: "#1c2430" },
        margin: { l: 10, r: 10, t: 10, b: 10 }, hovermode: "closest", hoverdistance: 200, dragmode: false, showlegend: traces.length > 1,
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
  addEventListener("change", ({ target }) => {
    choose(target);
    draw();
  });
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
