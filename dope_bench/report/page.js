"use strict";
const records = JSON.parse(document.getElementById("records").textContent);
const dialog = document.getElementById("replies");

// Figures sort highest first, ranks and words from the top; a second click reverses. Empty cells stay last.
function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const text = (row) => row.cells[heading.cellIndex].textContent;
  const figure = (row) => parseFloat(text(row).replace(/^[[<>]/, ""));
  const filled = [...body.rows].filter(text), empty = [...body.rows].filter((row) => !text(row));
  const numeric = !filled.map(figure).some(Number.isNaN);
  const before = heading.getAttribute("aria-sort");
  const ascending = before ? before === "descending" : !numeric || heading.textContent === "#";
  const order = (a, b) => (numeric ? figure(a) - figure(b) : text(a).localeCompare(text(b), "en", { numeric: true }));
  body.append(...filled.sort((a, b) => (ascending ? order(a, b) : order(b, a))), ...empty);
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
}

// Model text enters the page through textContent alone.
function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function replyItem(sample, isWrong) {
  const [id, scores, reply, answer, question] = sample.map((index) => records.texts[index]);
  const item = element("li", "", isWrong ? "wrong" : "right");
  item.append(element("b", scores), element("small", `  ${id}`));
  if (question) item.append(element("p", question));
  item.append(reply ? element("pre", reply) : element("p", "No text.", "remark"));
  if (answer) item.append(element("p", `Expected: ${answer}`, "remark"));
  return item;
}

function showReplies(button) {
  const run = records.runs[button.dataset.run];
  const indices = button.dataset.samples?.split(",").map(Number) ?? [...run.samples.keys()];
  const wrong = new Set(run.wrong), filter = dialog.querySelector("label");
  filter.hidden = !run.wrong;  // A loss is neither right nor wrong.
  filter.lastChild.textContent = `Only wrong replies (${indices.filter((i) => wrong.has(i)).length} of ${indices.length})`;
  document.getElementById("replies-title").textContent = button.title;
  document.getElementById("replies-facts").textContent = records.texts[run.facts];
  const list = dialog.querySelector("ol");
  list.replaceChildren();
  for (const index of indices) list.append(replyItem(run.samples[index], wrong.has(index)));
  dialog.showModal();
  dialog.scrollTop = 0;
}

// Where the browser refuses the clipboard, the line is at least selected.
function copyLine(button) {
  const line = button.previousElementSibling;
  getSelection().selectAllChildren(line);
  navigator.clipboard?.writeText(line.textContent).then(() => (button.textContent = "Copied"));
}

document.addEventListener("click", ({ target }) => {
  if (target === dialog) dialog.close();
  else if (target.matches("[data-run]")) showReplies(target);
  else if (target.matches(".apply button")) copyLine(target);
  else if (target.closest(".sortable th")) sortBy(target.closest("th"));
});
