// Saves the verdicts as JSON Lines. Each choice holds its own line, and earlier verdicts are hidden choices.
const save = document.getElementById("save");
const lines = () => [...document.querySelectorAll(".verdict:checked")].map((choice) => choice.value).filter(Boolean);

function update() {
  document.getElementById("judged").textContent = lines().length;
  save.disabled = lines().length === 0;
}

document.addEventListener("change", update);
window.addEventListener("pageshow", update);
save.addEventListener("click", () => {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([lines().join("\n") + "\n"], { type: "application/x-ndjson" }));
  link.download = "known.jsonl";
  link.click();
});
