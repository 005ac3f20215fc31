// Draws the links on a canvas, in a few long paths: one for each colour and width.
// `onSettled` is called when the picture has caught up with a move.
function makeMap(canvas, { ptr, points, beside, metres, counted }, onSettled) {
  const pen = canvas.getContext("2d"), picture = document.createElement("canvas");
  const MARGIN = 16, DEEPEST = 5000, REDRAW_MS = 120, BAR = 140;
  const links = beside.map((_, i) => i).filter(i => ptr[i + 1] > ptr[i]);
  const boxes = new Int32Array(4 * beside.length), extent = [1, 1];
  for (const i of links) {
    const box = [Infinity, Infinity, 0, 0];
    for (let p = 2 * ptr[i]; p < 2 * ptr[i + 1]; p++) {
      box[p % 2] = Math.min(box[p % 2], points[p]);
      box[2 + p % 2] = Math.max(box[2 + p % 2], points[p]);
      extent[p % 2] = Math.max(extent[p % 2], points[p]);
    }
    boxes.set(box, 4 * i);
  }
  // The place is the point at the canvas's middle, and the zoom from the whole network. A resize changes neither.
  const whole = () => ({ x: extent[0] / 2, y: extent[1] / 2, zoom: 1 });
  let place = whole(), wholeScale, view, widest, drawn, style, marked = [], pending;
  let drawnSize;
  const countFits = new Map(counted);
  const sizeNow = () => `${canvas.clientWidth} ${canvas.clientHeight}`;

  function project() {
    const [w, h] = [canvas.clientWidth, canvas.clientHeight];
    wholeScale = Math.min((w - 2 * MARGIN) / extent[0], (h - 2 * MARGIN) / extent[1]);
    const scale = wholeScale * place.zoom;
    view = { scale, x: w / 2 - scale * place.x, y: h / 2 - scale * place.y };
    widest = Math.min(Math.max(280 / Math.sqrt(links.length), 3) * Math.sqrt(place.zoom), 14);
  }

  const width = i => Math.max(0.5 + Math.round(2 * widest * style.size[i]) / 2, Math.floor(widest / 3.5) / 2);

  // Each direction keeps to its right, and a parallel link lies outside the one before it.
  function offset(i) {
    const space = widest * widest / 50;
    let side = width(i) / 2 + space / 2;
    for (let k = beside[i]; k >= 0; k = beside[k]) side += width(k) + space;
    return side;
  }

  function touches(i, left, top, right, bottom) {
    const { scale, x, y } = view, pad = MARGIN + (beside[i] < 0 ? 0 : offset(i));
    return boxes[4 * i] * scale + x <= right + pad && boxes[4 * i + 2] * scale + x >= left - pad &&
      boxes[4 * i + 1] * scale + y <= bottom + pad && boxes[4 * i + 3] * scale + y >= top - pad;
  }

  // Calls visit with each segment, in the canvas's pixels.
  function segments(i, visit) {
    const { scale, x, y } = view, side = offset(i);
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
    const [w, h] = [canvas.clientWidth, canvas.clientHeight];
    [picture.width, picture.height] = [canvas.width, canvas.height] = [w * devicePixelRatio, h * devicePixelRatio];
    project();
    const paths = style.key.map(() => new Map()), ink = picture.getContext("2d");
    for (const i of links) {
      if (!touches(i, 0, 0, w, h)) continue;
      const own = paths[style.colour[i]], thickness = width(i);
      if (!own.has(thickness)) own.set(thickness, new Path2D());
      trace(own.get(thickness), i);
    }
    ink.scale(devicePixelRatio, devicePixelRatio);
    ink.lineJoin = "round";
    paths.forEach((own, c) => own.forEach((path, thickness) => {
      [ink.strokeStyle, ink.lineWidth] = [style.key[c][1], thickness];
      ink.stroke(path);
    }));
    for (const [i, fits] of counted) drawCount(ink, i, fits);
    drawn = view;
    drawnSize = sizeNow();
    show();
  }

  function drawCount(ink, i, fits) {
    const parts = [];
    segments(i, (...part) => parts.push(part));
    if (!parts.length) return;
    const [x, y, dx, dy] = parts[parts.length >> 1];
    ink.beginPath();
    ink.arc(x + dx / 2, y + dy / 2, 3.5, 0, 2 * Math.PI);
    [ink.fillStyle, ink.strokeStyle, ink.lineWidth] = [fits ? "#fff" : "#000", "#000", 1];
    ink.fill();
    ink.stroke();
  }

  // While the view moves, the last picture is stretched to it, which costs nothing however many links there are.
  function show() {
    const ratio = view.scale / drawn.scale, [w, h] = [canvas.clientWidth, canvas.clientHeight];
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, w, h);
    pen.drawImage(picture, view.x - ratio * drawn.x, view.y - ratio * drawn.y, ratio * w, ratio * h);
    for (const i of marked) {
      const path = new Path2D();
      trace(path, i);
      for (const [colour, extra] of [["#000", 4], [style.key[style.colour[i]][1], 0]]) {
        [pen.strokeStyle, pen.lineWidth] = [colour, width(i) + extra];
        pen.stroke(path);
      }
      if (countFits.has(i)) drawCount(pen, i, countFits.get(i));
    }
    canvas.dataset.zoom = place.zoom.toFixed(2);
    if (metres) showScale(document.getElementById("scale"));
  }

  function showScale(bar) {
    const most = BAR * metres / view.scale, unit = 10 ** Math.floor(Math.log10(most));
    const span = unit * [5, 2, 1].find(k => k * unit <= most);
    bar.style.width = `${span / metres * view.scale}px`;
    [bar.textContent, bar.hidden] = [span < 1000 ? `${+span.toPrecision(1)} m` : `${span / 1000} km`, false];
  }

  const allowed = zoom => Math.min(Math.max(zoom, 0.5), DEEPEST);

  function moveTo({ x, y, zoom }) {
    place = { x, y, zoom: allowed(zoom) };
    project();
    show();
    clearTimeout(pending);
    pending = setTimeout(() => { draw(); onSettled(); }, REDRAW_MS);
  }

  addEventListener("resize", draw);
  return {
    canvas, moveTo,
    place: () => place,
    showAll: () => moveTo(whole()),

    // Draws the place of the last move at once, in place of the stretched picture.
    settle() {
      clearTimeout(pending);
      draw();
    },

    // Draws again if the page's layout has given the canvas another size.
    refit() {
      if (drawnSize !== sizeNow()) draw();
    },

    // The point of the grid that is under a pixel.
    pointAt: (px, py) => ({ x: (px - view.x) / view.scale, y: (py - view.y) / view.scale }),

    // Brings a point of the grid to the middle, if the point is off the canvas.
    keepInView({ x, y }) {
      const px = x * view.scale + view.x;
      const py = y * view.scale + view.y;
      const isOff = px < 0 || py < 0 || px > canvas.clientWidth || py > canvas.clientHeight;
      if (isOff) moveTo({ x, y, zoom: place.zoom });
    },

    setStyle(own) { style = own; draw(); },
    mark(own) { marked = own; show(); },
    pan: (dx, dy) => moveTo({ x: place.x - dx / view.scale, y: place.y - dy / view.scale, zoom: place.zoom }),

    // The point under the pixel (px, py) stays there.
    zoom(factor, px = canvas.clientWidth / 2, py = canvas.clientHeight / 2) {
      const zoom = allowed(place.zoom * factor), k = (1 - place.zoom / zoom) / view.scale;
      moveTo({ x: place.x + k * (px - canvas.clientWidth / 2), y: place.y + k * (py - canvas.clientHeight / 2), zoom });
    },

    // The links come to fill about a third of the canvas.
    zoomTo(chosen) {
      const own = chosen.filter(i => ptr[i + 1] > ptr[i]);
      if (!own.length) return;
      const [left, top, right, bottom] = [0, 1, 2, 3].map(k => Math[k < 2 ? "min" : "max"](...own.map(i => boxes[4 * i + k])));
      const scale = Math.min(canvas.clientWidth / (right - left || 1), canvas.clientHeight / (bottom - top || 1)) / 3;
      moveTo({ x: (left + right) / 2, y: (top + bottom) / 2, zoom: Math.max(scale / wholeScale, 1) });
    },

    // The link within `reach` pixels whose edge is nearest, or -1.
    nearest(px, py, reach) {
      let found = -1;
      for (const i of links) {
        if (!touches(i, px - MARGIN, py - MARGIN, px + MARGIN, py + MARGIN)) continue;
        segments(i, (x, y, dx, dy) => {
          const along = Math.min(Math.max(((px - x) * dx + (py - y) * dy) / (dx * dx + dy * dy || 1), 0), 1);
          const distance = Math.hypot(x + along * dx - px, y + along * dy - py) - width(i) / 2;
          if (distance < reach) [reach, found] = [distance, i];
        });
      }
      return found;
    },
  };
}
