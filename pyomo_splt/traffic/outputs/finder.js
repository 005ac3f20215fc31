// Finds a link by search, by a table's row or on the map, shows its figures, and keeps the view in the address.
// Ids and names come from the user's files, so they only ever enter the page as text nodes.
(() => {
  const byId = id => document.getElementById(id);
  if (!byId("links")) return;
  const data = JSON.parse(byId("links").textContent), { ids, tails, heads, streets, figures, remarks, views } = data;
  const FOUND = 30, [tip, panel, search, found] = ["tip", "picked", "search", "found"].map(byId);
  const map = byId("map") && makeMap(byId("map"), data, remember), radios = [...document.getElementsByName("view")];
  const every = ids.map((_, i) => i);
  const addresses = makeAddresses(data);
  const frame = byId("frame");
  let picked = [], shown = 0;

  function add(parent, tag, text = "") {
    return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
  }

  const name = i => `${streets[i] ? `${streets[i]}: ` : ""}${tails[i]} → ${heads[i]}, link ${ids[i]}`;
  const number = x => x === null ? "-" : x.toLocaleString("en", { maximumFractionDigits: Math.abs(x) < 100 ? 2 : 0 });
  const describe = i => [name(i), ...figures.map(([label, values]) => `${label} ${number(values[i])}`)].join("\n");

  function pick(links) {
    picked = links;
    panel.replaceChildren();
    panel.hidden = !links.length;
    byId("notice").hidden = true;
    if (links.length) fillPanel(links[0]);
    if (!map) return;
    frame.classList.toggle("sharing", links.length > 0);
    map.refit();
    map.mark(links);
  }

  function fillPanel(i) {
    add(panel, "p", describe(i));
    if (remarks[i]) {
      const list = add(panel, "ul");
      for (const line of remarks[i]) add(list, "li", line);
    }
    const joins = (k, from, to) => tails[k] === from && heads[k] === to;
    for (const k of every.filter(k => k !== i && (joins(k, tails[i], heads[i]) || joins(k, heads[i], tails[i])))) {
      add(panel, "button", `${tails[k] === tails[i] ? "Parallel" : "Opposite"}: ${name(k)}`).onclick = () => goTo([k]);
    }
    add(panel, "button", "Close").onclick = () => { pick([]); remember(); (map?.canvas ?? search).focus(); };
  }

  function goTo(links) {
    pick(links);
    map?.zoomTo(links);
    remember();
    frame.scrollIntoView({ block: "nearest" });
    (map?.canvas ?? panel).focus({ preventScroll: true });
  }

  // On a small screen the map shrinks to make room for the figures, and the picked spot must stay on it.
  function pickOnMap(i, pixel) {
    const spot = pixel && map.pointAt(...pixel);
    pick(i < 0 ? [] : [i]);
    if (i >= 0) {
      if (spot) map.keepInView(spot);
      const floatsOverMap = getComputedStyle(panel).position === "absolute";
      (floatsOverMap ? panel : frame).scrollIntoView({ block: "nearest" });
    }
    remember();
  }

  function hover(i, x, y) {
    tip.hidden = i < 0;
    map.mark(i < 0 ? picked : [...picked, i]);
    if (i < 0) return;
    tip.textContent = [describe(i), ...remarks[i] ?? []].join("\n");
    const [w, h] = [map.canvas.clientWidth, map.canvas.clientHeight];
    tip.style.left = `${Math.max(Math.min(x + 14, w - tip.offsetWidth), 0)}px`;
    tip.style.top = `${y + 14 + tip.offsetHeight > h ? y - 14 - tip.offsetHeight : y + 14}px`;
  }

  function switchTo(title) {
    if (!map) return;
    const own = views[shown = Math.max(views.findIndex(view => view.title === title), 0)], key = document.querySelector(".key");
    if (radios.length) radios[shown].checked = true;
    key.replaceChildren();
    add(key, "span", `${own.title}:`);
    for (const [meaning, colour] of own.key) {
      const entry = add(key, "span");
      add(entry, "i").style.background = colour;
      entry.append(meaning);
    }
    byId("caption").textContent = own.caption;
    map.setStyle(own);
  }

  // The best matches first: the id, the two nodes, one node, and then any part of the link's name.
  function matches(typed) {
    const text = typed.trim().replace(/\s+/g, " ").toLowerCase(), is = (value, word) => value.toLowerCase() === word;
    if (!text) return [];
    const pairs = [/\s*(?:->|→|>|,)\s*/, /\s+to\s+|\s*-\s*/, /\s+/].map(sign => text.split(sign)).filter(own => own.length === 2);
    const tests = [
      i => is(ids[i], text) || is(`link ${ids[i]}`, text),
      i => pairs.some(([from, to]) => is(tails[i], from) && is(heads[i], to)),
      i => is(tails[i], text) || is(heads[i], text),
      i => (/^\d+$/.test(text) ? streets[i] : name(i)).toLowerCase().includes(text),
    ];
    return [...new Set(tests.flatMap(test => every.filter(test)))];
  }

  search.oninput = () => {
    const links = matches(search.value);
    found.replaceChildren();
    for (const i of links.slice(0, FOUND)) add(add(found, "li"), "button", name(i)).onclick = () => goTo([i]);
    if (links.length > FOUND) add(found, "li", `and ${number(links.length - FOUND)} more`);
    if (!links.length && search.value.trim()) add(found, "li", `No link matches ${search.value}`);
  };
  search.onkeydown = event => {
    const first = found.querySelector("button");
    if (!first || !["Enter", "ArrowDown"].includes(event.key)) return;
    event.preventDefault();
    if (event.key === "Enter") first.click(); else first.focus();
  };
  found.onkeydown = event => {
    const results = [...found.querySelectorAll("button")];
    const at = results.indexOf(document.activeElement);
    const targets = {
      ArrowDown: results[at + 1] ?? results[at],
      ArrowUp: results[at - 1] ?? search,
      Home: results[0],
      End: results.at(-1),
      Escape: search,
    };
    if (!targets[event.key]) return;
    event.preventDefault();
    targets[event.key].focus();
  };

  function remember() {
    const view = shown ? views[shown].title : "";
    history.replaceState(null, "", addresses.write({ view, links: picked, place: map?.place() }));
  }

  function recall() {
    const { view, links, place, notice } = addresses.read(location.hash);
    switchTo(view);
    pick(links);
    if (place) map?.moveTo(place); else map?.zoomTo(links);
    map?.settle();
    byId("notice").textContent = notice;
    byId("notice").hidden = !notice;
    if (notice) byId("notice").scrollIntoView({ block: "nearest" });
    else if (links.length) frame.scrollIntoView({ block: "nearest" });
  }

  for (const row of document.querySelectorAll("tr[data-links]")) {
    row.onclick = () => {
      if (row.dataset.view) switchTo(row.dataset.view);
      goTo(row.dataset.links.split(" ").map(Number));
      // A selection's traffic runs far beyond its links.
      if (row.closest("#selections")) map?.showAll();
    };
  }
  radios.forEach((radio, k) => radio.onchange = () => { switchTo(views[k].title); remember(); });
  if (map) addGestures(map, hover, pickOnMap);
  addEventListener("hashchange", recall);
  recall();
})();
