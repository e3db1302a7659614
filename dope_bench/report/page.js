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

function replyItem(sample) {
  const [id, scores, reply, answer, question] = sample.map((index) => records.texts[index]);
  const item = element("li", "");
  item.append(element("b", scores), element("small", `  ${id}`));
  if (question) item.append(element("p", question));
  item.append(reply ? element("pre", reply) : element("p", "No text.", "remark"));
  if (answer) item.append(element("p", `Expected: ${answer}`, "remark"));
  return item;
}

function showReplies(button) {
  const run = records.runs[button.dataset.run];
  const samples = button.dataset.samples?.split(",").map((index) => run.samples[index]) ?? run.samples;
  document.getElementById("replies-title").textContent = button.title;
  document.getElementById("replies-facts").textContent = records.texts[run.facts];
  const list = dialog.querySelector("ol");
  list.replaceChildren();
  for (const sample of samples) list.append(replyItem(sample));
  dialog.showModal();
  dialog.scrollTop = 0;
}

document.addEventListener("click", ({ target }) => {
  if (target === dialog) dialog.close();
  else if (target.matches("[data-run]")) showReplies(target);
  else if (target.closest(".sortable th")) sortBy(target.closest("th"));
});
