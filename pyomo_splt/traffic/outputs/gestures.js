// Moves the map by mouse, touch and keyboard. `onHover` and `onPick` get a link, or -1 for none.
// Both also get the pixel that was pointed at, if there was one.
function addGestures(map, onHover, onPick) {
  const MOUSE_REACH = 6, FINGER_REACH = 16, SLIP = 5, STEP = 60;  // In pixels. A press that slips less is a click.
  const { canvas } = map, pressed = new Map();
  let travelled = 0;
  let hasMovedOnPage = false;
  const at = event => {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };

  // The middle of the pointers that are down, and the distance between two.
  function grip() {
    const [a, b = a] = [...pressed.values()];
    return { x: (a[0] + b[0]) / 2, y: (a[1] + b[1]) / 2, spread: Math.hypot(a[0] - b[0], a[1] - b[1]) };
  }

  canvas.addEventListener("pointerdown", event => {
    travelled = pressed.size ? Infinity : 0;
    pressed.set(event.pointerId, at(event));
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", event => {
    if (!pressed.has(event.pointerId)) return onHover(map.nearest(...at(event), MOUSE_REACH), ...at(event));
    const before = grip();
    pressed.set(event.pointerId, at(event));
    const now = grip();
    travelled += Math.hypot(now.x - before.x, now.y - before.y);
    onHover(-1);
    map.pan(now.x - before.x, now.y - before.y);
    if (before.spread && now.spread) map.zoom(now.spread / before.spread, now.x, now.y);
  });
  canvas.addEventListener("pointerup", event => {
    const reach = event.pointerType === "mouse" ? MOUSE_REACH : FINGER_REACH;
    const placeOnPage = () => JSON.stringify(canvas.getBoundingClientRect());
    const before = placeOnPage();
    const isTap = pressed.delete(event.pointerId) && travelled < SLIP;
    if (isTap) onPick(map.nearest(...at(event), reach), at(event));
    hasMovedOnPage = placeOnPage() !== before;
  });
  // If a pick has moved the map, the click that follows a tap would hit whatever has come under the finger.
  canvas.addEventListener("touchend", event => {
    if (hasMovedOnPage && event.cancelable) event.preventDefault();
  });
  canvas.addEventListener("pointercancel", event => pressed.delete(event.pointerId));
  canvas.addEventListener("pointerleave", () => onHover(-1));
  canvas.addEventListener("dblclick", event => map.zoom(2, ...at(event)));
  canvas.addEventListener("wheel", event => {
    event.preventDefault();
    onHover(-1);
    map.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), ...at(event));
  }, { passive: false });

  const keys = {
    ArrowLeft: () => map.pan(STEP, 0), ArrowRight: () => map.pan(-STEP, 0),
    ArrowUp: () => map.pan(0, STEP), ArrowDown: () => map.pan(0, -STEP),
    "+": () => map.zoom(2), "=": () => map.zoom(2), "-": () => map.zoom(0.5), 0: map.showAll,
    Enter: () => onPick(map.nearest(canvas.clientWidth / 2, canvas.clientHeight / 2, 2 * FINGER_REACH)),
    Escape: () => onPick(-1),
  };
  canvas.addEventListener("keydown", event => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  });
  const [closer, further, all] = document.querySelectorAll("#zoom button");
  [closer.onclick, further.onclick, all.onclick] = [keys["+"], keys["-"], keys[0]];
}
