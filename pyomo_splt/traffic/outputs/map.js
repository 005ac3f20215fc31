// The report's map. Links are drawn on a canvas in a few long paths, one for each colour and width.
(() => {
  const source = document.getElementById("links");
  if (!source) return;
  const { ptr, points, views, names, figures, metres, counted } = JSON.parse(source.textContent);
  let { size, colour, colours } = views[0];
  const canvas = document.getElementById("map"), tip = document.getElementById("tip");
  const pen = canvas.getContext("2d"), picture = document.createElement("canvas");
  const MARGIN = 16, REACH = 6, DEEPEST = 5000, REDRAW_MS = 120, BAR = 140;
  const links = names.map((_, i) => i).filter(i => ptr[i + 1] > ptr[i]);
  const boxes = new Int32Array(4 * names.length), extent = [1, 1];
  for (const i of links) {
    const box = [Infinity, Infinity, 0, 0];
    for (let p = 2 * ptr[i]; p < 2 * ptr[i + 1]; p++) {
      box[p % 2] = Math.min(box[p % 2], points[p]);
      box[2 + p % 2] = Math.max(box[2 + p % 2], points[p]);
      extent[p % 2] = Math.max(extent[p % 2], points[p]);
    }
    boxes.set(box, 4 * i);
  }
  let view, whole, drawn, hovered = -1, pending, grip;

  function width(i) {
    const widest = Math.min(Math.max(280 / Math.sqrt(links.length), 3) * Math.sqrt(view.scale / whole.scale), 14);
    return 0.5 + Math.round(2 * widest * size[i]) / 2;
  }

  function touches(i, left, top, right, bottom) {
    const { scale, x, y } = view;
    return boxes[4 * i] * scale + x <= right && boxes[4 * i + 2] * scale + x >= left &&
      boxes[4 * i + 1] * scale + y <= bottom && boxes[4 * i + 3] * scale + y >= top;
  }

  // Calls visit with each segment on the screen. Each direction keeps to its right.
  function segments(i, visit) {
    const { scale, x, y } = view, side = width(i) / 2 + 0.2;
    for (let p = 2 * ptr[i]; p < 2 * ptr[i + 1] - 2; p += 2) {
      const dx = (points[p + 2] - points[p]) * scale, dy = (points[p + 3] - points[p + 1]) * scale;
      const shift = side / (Math.hypot(dx, dy) || 1);
      visit(points[p] * scale + x - dy * shift, points[p + 1] * scale + y + dx * shift, dx, dy, p === 2 * ptr[i]);
    }
  }

  function trace(path, i) {
    segments(i, (x, y, dx, dy, first) => {
      if (first) path.moveTo(x, y);
      path.lineTo(x + dx, y + dy);
    });
  }

  function draw() {
    const paths = colours.map(() => new Map()), ink = picture.getContext("2d");
    for (const i of links) {
      if (!touches(i, -MARGIN, -MARGIN, canvas.clientWidth + MARGIN, canvas.clientHeight + MARGIN)) continue;
      const own = paths[colour[i]], w = width(i);
      if (!own.has(w)) own.set(w, new Path2D());
      trace(own.get(w), i);
    }
    [picture.width, picture.height] = [canvas.width, canvas.height];
    ink.scale(devicePixelRatio, devicePixelRatio);
    ink.lineJoin = "round";
    paths.forEach((own, c) => own.forEach((path, w) => {
      [ink.strokeStyle, ink.lineWidth] = [colours[c], w];
      ink.stroke(path);
    }));
    for (const [i, fits] of counted) {
      const parts = [];
      segments(i, (...part) => parts.push(part));
      if (!parts.length) continue;
      const [x, y, dx, dy] = parts[parts.length >> 1];
      ink.beginPath();
      ink.arc(x + dx / 2, y + dy / 2, 3.5, 0, 2 * Math.PI);
      [ink.fillStyle, ink.strokeStyle, ink.lineWidth] = [fits ? "#fff" : "#000", "#000", 1];
      ink.fill();
      ink.stroke();
    }
    drawn = { ...view };
    show();
  }

  // While the view moves, the last picture is stretched to it, which costs nothing however many links there are.
  function show() {
    const ratio = view.scale / drawn.scale, [w, h] = [canvas.clientWidth, canvas.clientHeight];
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, w, h);
    pen.drawImage(picture, view.x - ratio * drawn.x, view.y - ratio * drawn.y, ratio * w, ratio * h);
    if (hovered >= 0) {
      const path = new Path2D();
      trace(path, hovered);
      [pen.strokeStyle, pen.lineWidth] = ["#000", width(hovered) + 1.5];
      pen.stroke(path);
    }
    canvas.dataset.zoom = (view.scale / whole.scale).toFixed(2);
    if (metres) showScale(document.getElementById("scale"));
  }

  function showScale(bar) {
    const most = BAR * metres / view.scale, unit = 10 ** Math.floor(Math.log10(most));
    const span = unit * [5, 2, 1].find(k => k * unit <= most);
    bar.style.width = `${span / metres * view.scale}px`;
    [bar.textContent, bar.hidden] = [span < 1000 ? `${+span.toPrecision(1)} m` : `${span / 1000} km`, false];
  }

  function move(next) {
    [view, hovered, tip.hidden] = [next, -1, true];
    show();
    clearTimeout(pending);
    pending = setTimeout(draw, REDRAW_MS);
  }

  function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
    const scale = Math.min(Math.max(view.scale * factor, whole.scale / 2), DEEPEST * whole.scale), k = scale / view.scale;
    move({ scale, x: x - k * (x - view.x), y: y - k * (y - view.y) });
  }

  function hover(px, py) {
    let nearest = REACH;
    hovered = -1;
    for (const i of links) {
      if (!touches(i, px - 2 * MARGIN, py - 2 * MARGIN, px + 2 * MARGIN, py + 2 * MARGIN)) continue;
      segments(i, (x, y, dx, dy) => {
        const along = Math.min(Math.max(((px - x) * dx + (py - y) * dy) / (dx * dx + dy * dy || 1), 0), 1);
        const distance = Math.hypot(x + along * dx - px, y + along * dy - py) - width(i) / 2;
        if (distance < nearest) [nearest, hovered] = [distance, i];
      });
    }
    tip.hidden = hovered < 0;
    if (hovered >= 0) {
      const text = x => x === null ? "-" : x.toLocaleString("en", { maximumFractionDigits: Math.abs(x) < 100 ? 2 : 0 });
      tip.textContent = [names[hovered], ...Object.entries(figures).map(([name, x]) => `${name} ${text(x[hovered])}`)].join("\n");
      tip.style.left = `${Math.max(Math.min(px + 14, canvas.clientWidth - tip.offsetWidth), 0)}px`;
      tip.style.top = `${py + 14 + tip.offsetHeight > canvas.clientHeight ? py - 14 - tip.offsetHeight : py + 14}px`;
    }
    show();
  }

  function fit() {
    const [w, h] = [canvas.clientWidth, canvas.clientHeight];
    [canvas.width, canvas.height] = [w * devicePixelRatio, h * devicePixelRatio];
    const scale = Math.min((w - 2 * MARGIN) / extent[0], (h - 2 * MARGIN) / extent[1]);
    view = whole = { scale, x: (w - scale * extent[0]) / 2, y: (h - scale * extent[1]) / 2 };
    draw();
  }

  canvas.addEventListener("wheel", event => {
    event.preventDefault();
    zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.offsetX, event.offsetY);
  }, { passive: false });
  canvas.addEventListener("dblclick", event => zoom(2, event.offsetX, event.offsetY));
  canvas.addEventListener("pointerdown", event => {
    grip = { x: event.offsetX - view.x, y: event.offsetY - view.y };
    canvas.setPointerCapture(event.pointerId);
    hover(event.offsetX, event.offsetY);
  });
  canvas.addEventListener("pointermove", event => {
    if (grip) move({ scale: view.scale, x: event.offsetX - grip.x, y: event.offsetY - grip.y });
    else hover(event.offsetX, event.offsetY);
  });
  canvas.addEventListener("lostpointercapture", () => { grip = undefined; });
  canvas.addEventListener("mouseleave", () => hover(-Infinity, -Infinity));
  const [closer, further, all] = document.querySelectorAll("#zoom button");
  [closer.onclick, further.onclick, all.onclick] = [() => zoom(2), () => zoom(0.5), () => move(whole)];
  document.getElementsByName("view").forEach((button, i) => button.onchange = () => {
    ({ size, colour, colours } = views[i]);
    document.getElementById("caption").textContent = button.value;
    draw();
  });
  addEventListener("resize", fit);
  fit();
})();
