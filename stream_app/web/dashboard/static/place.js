// A browser returns to a place, or goes to an anchor, before the figures have come. So the page does it afterwards.

const SETTLE_MS = 5000; // searches and rejections come later than the rest, and move what is below them
const SAVE_MS = 200;

let isRestoring = true;
let saving;

function save() {
  if (!isRestoring) history.replaceState({ scrollY }, "");
}

// Call it once the page has its first figures.
export function restorePlace() {
  const saved = history.state?.scrollY;
  const anchor = document.getElementById(location.hash.slice(1));
  const restore = () => isRestoring && (saved === undefined ? anchor?.scrollIntoView() : scrollTo(0, saved));
  new ResizeObserver(restore).observe(document.body);
  setTimeout(() => (isRestoring = false), SETTLE_MS);
}

for (const input of ["wheel", "touchstart", "pointerdown", "keydown", "click"]) {
  addEventListener(input, () => (isRestoring = false), { capture: true, passive: true });
}
for (const leaving of ["click", "keydown"]) addEventListener(leaving, save, { capture: true });
addEventListener("scroll", () => {
  clearTimeout(saving);
  saving = setTimeout(save, SAVE_MS);
});
