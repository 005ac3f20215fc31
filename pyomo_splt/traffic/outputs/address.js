// Writes a view of the map as the page's address, and reads it back.
// An address must mean the same on the page of a changed network. So it names a link by its id and its two nodes,
// and a place by the network's own coordinates.
function makeAddresses({ ids, tails, heads, hasIds, grid }) {
  const every = ids.map((_, i) => i);

  // The links from one node to another, in the order of their rows. Without ids, `ids` holds the row numbers.
  function between(from, to) {
    const links = every.filter(i => tails[i] === from && heads[i] === to);
    return hasIds ? links : links.sort((a, b) => ids[a] - ids[b]);
  }

  // The links that an id and two nodes cannot tell apart. An address without an id has null.
  function alike(id, from, to) {
    return between(from, to).filter(i => id === null || !hasIds || ids[i] === id);
  }

  function find({ id, from, to, nth }) {
    const withId = hasIds ? every.filter(i => ids[i] === id) : [];
    if (from === null) return withId;
    const exact = alike(id, from, to)[nth - 1];
    if (exact !== undefined) return [exact];
    // A road that was split or extended keeps its id, and one end of each direction.
    const altered = withId.filter(i => (tails[i] === from) !== (heads[i] === to));
    return altered.length === 1 ? altered : [];
  }

  function writeLinks(state, links) {
    const places = links.map(i => alike(ids[i], tails[i], heads[i]).indexOf(i) + 1);
    links.forEach((i, k) => {
      if (hasIds) state.append("link", ids[i]);
      state.append("from", tails[i]);
      state.append("to", heads[i]);
      if (places.some(nth => nth > 1)) state.append("nth", places[k]);
    });
  }

  function readLinks(state) {
    const [named, froms, tos, places] = ["link", "from", "to", "nth"].map(key => state.getAll(key));
    const links = [];
    const missing = [];
    for (let k = 0; k < Math.max(named.length, froms.length); k++) {
      const link = { id: named[k] ?? null, from: froms[k] ?? null, to: tos[k] ?? null, nth: Number(places[k] ?? 1) };
      const found = find(link);
      links.push(...found);
      if (!found.length) missing.push(describe(link));
    }
    const notice = missing.length ? `The address names what this network lacks: ${missing.join("; ")}.` : "";
    return { links, notice };
  }

  function describe({ id, from, to, nth }) {
    const parts = [];
    if (from !== null) parts.push(`${from} → ${to}`);
    if (id !== null) parts.push(`link ${id}`);
    if (nth > 1) parts.push(`parallel link ${nth}`);
    return parts.join(", ");
  }

  const numbers = (state, key) => (state.get(key) ?? "").split(" ").filter(Boolean).map(Number);

  // The span is the width of the network that is in view, if the canvas were square.
  function writePlace(state, { x, y, zoom }) {
    const centre = [grid.origin[0] + x * grid.step[0], grid.origin[1] + y * grid.step[1]];
    state.set("centre", centre.map(value => Number(value.toPrecision(10))).join(" "));
    state.set("span", Number((grid.span / zoom).toPrecision(6)));
    state.set("frame", grid.frame);
  }

  // A place means nothing in another reference system, or in another sketch.
  function readPlace(state) {
    if (!grid || state.get("frame") !== grid.frame) return null;
    const [east, north] = numbers(state, "centre");
    const [span] = numbers(state, "span");
    const x = (east - grid.origin[0]) / grid.step[0];
    const y = (north - grid.origin[1]) / grid.step[1];
    return finite({ x, y, zoom: grid.span / span });
  }

  const finite = place => Number.isFinite(place.x + place.y + place.zoom) ? place : null;

  // Pages of release 0.5 wrote the links' positions in the page, and a place on its grid.
  function readByPosition(state) {
    const links = numbers(state, "links").filter(i => i in ids);
    const [x, y, zoom] = numbers(state, "at");
    const notice = links.length ? "This older address gives a link's position, so check that the link is the one you meant." : "";
    return { links, notice, place: finite({ x, y, zoom }) };
  }

  return {
    write({ view, links, place }) {
      const state = new URLSearchParams();
      if (view) state.set("view", view);
      writeLinks(state, links);
      if (place) writePlace(state, place);
      return `#${state}`;
    },

    // The notice says what could not be shown as the address has it.
    read(hash) {
      const state = new URLSearchParams(hash.slice(1));
      const view = state.get("view");
      if (state.has("links") || state.has("at")) return { view, ...readByPosition(state) };
      return { view, ...readLinks(state), place: readPlace(state) };
    },
  };
}
