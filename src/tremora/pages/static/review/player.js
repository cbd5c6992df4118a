// Plays what is in view, as it is filtered, under a cursor.
const audio = byId("sound");
let playing = null;

function stopSound() {
  audio.pause();
  playing = null;
  byId("cursor").hidden = true;
  byId("listen").lastElementChild.textContent = "Play";
}

function followSound(own) {
  if (playing !== own) return;
  const [start, end] = own.held;
  const x = plot.x(start + ((end - start) * audio.currentTime) / audio.duration);
  byId("cursor").hidden = !(x >= Plot.LEFT && x <= plot.canvas.clientWidth);
  byId("cursor").style.left = `${x}px`;
  requestAnimationFrame(() => followSound(own));
}

async function play() {
  if (playing || !plot.view?.held) return stopSound();
  const own = (playing = { held: plot.view.held });
  const query = lookQuery({ start: own.held[0], end: own.held[1], speed: byId("speed").value });
  try {
    const file = await (await request(`sound/${viewed.index}?${query}`)).blob();
    if (playing !== own) return;
    URL.revokeObjectURL(audio.src);
    audio.src = URL.createObjectURL(file);
    await audio.play();
    if (playing === own) byId("listen").lastElementChild.textContent = "Stop";
    followSound(own);
  } catch (error) {
    if (playing !== own) return;
    stopSound();
    tell(error instanceof Refusal ? error.message : `The sound cannot be played: ${error.message}`, "bad");
  }
}

on({ listen: () => busyWith(play) });
audio.addEventListener("ended", stopSound);
audio.addEventListener("error", () => {
  stopSound();
  tell(`The sound cannot be played: ${audio.error.message}`, "bad");
});
