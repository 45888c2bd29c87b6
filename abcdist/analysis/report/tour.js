"use strict";

function drawTour(canvas, tour, position) {
  const context = canvas.getContext("2d");
  const half = canvas.width / 2;
  const frame = Math.floor(position), part = position - frame;
  const from = tour.planes[frame % tour.planes.length];
  const to = tour.planes[(frame + 1) % tour.planes.length];
  const plane = from.map((axis, k) => axis.map((x, side) => x + part * (to[k][side] - x)));
  const dot = (x, y, radius) => {
    context.beginPath();
    context.arc(x, y, radius, 0, 2 * Math.PI);
    context.fill();
  };
  context.clearRect(0, 0, canvas.width, canvas.height);
  context.globalAlpha = 0.6;
  tour.clouds.forEach((cloud, place) => {
    context.fillStyle = tour.colours[place];
    for (const point of cloud) {
      const along = (side) => point.reduce((sum, x, k) => sum + x * plane[k][side], 0) / tour.reach;
      dot(half * (1 + along(0)), half * (1 - along(1)), 4.5);
    }
  });
  context.globalAlpha = 1;
  context.font = "24px sans-serif";
  context.textBaseline = "middle";
  context.textAlign = "center";

  // Of many parameters, only those that this view shows best are named.
  const arms = plane.map(([x, y], k) => ({ x, y, name: tour.names[k] }));
  arms.sort((a, b) => Math.hypot(b.x, b.y) - Math.hypot(a.x, a.y));
  const scale = 0.8 * half * Math.max(1, Math.sqrt(arms.length / 8));
  const named = [];
  for (const arm of arms) {
    const clashes = (other) =>
      Math.abs(other.y - arm.y) * scale < 24 &&
      Math.abs(other.x - arm.x) * scale < context.measureText(other.name + arm.name).width / 2;
    if (named.length < 6 && !named.some(clashes)) named.push(arm);
  }
  for (const { x, y, name } of named) {
    context.strokeStyle = "#8a929c";
    context.lineWidth = 1.5;
    context.beginPath();
    context.moveTo(half, half);
    context.lineTo(half + scale * x, half - scale * y);
    context.stroke();
    context.strokeStyle = "#fff";
    context.lineWidth = 6;
    context.fillStyle = "#22272e";
    context.strokeText(name, half + 1.1 * scale * x, half - 1.1 * scale * y);
    context.fillText(name, half + 1.1 * scale * x, half - 1.1 * scale * y);
  }

  context.textAlign = "left";
  context.clearRect(0, canvas.height - 48, canvas.width, 48);
  tour.populations.forEach((number, place) => {
    context.fillStyle = tour.colours[place];
    dot(28 + 220 * place, canvas.height - 24, 8);
    context.fillStyle = "#22272e";
    context.fillText(`population ${number}`, 44 + 220 * place, canvas.height - 24);
  });
}

for (const box of document.querySelectorAll(".tour")) {
  const tour = JSON.parse(box.querySelector("script").textContent);
  const [canvas, button, slider] = box.querySelectorAll("canvas, button, input");
  const show = () => drawTour(canvas, tour, Number(slider.value));
  let timer = null;
  slider.max = tour.planes.length;
  slider.addEventListener("input", show);
  button.addEventListener("click", () => {
    const step = () => {
      slider.value = (Number(slider.value) + 0.25) % tour.planes.length;
      show();
    };
    timer = timer ? clearInterval(timer) : setInterval(step, 33);
    button.textContent = timer ? "Pause" : "Play";
  });
  box.hidden = false;
  show();
}

addEventListener("beforeprint", () => {
  for (const details of document.querySelectorAll("details")) details.open = true;
});
