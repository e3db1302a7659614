"use strict";
const records = JSON.parse(document.getElementById("records").textContent);
const dialog = document.getElementById("replies");

// Scores sort best first, ranks and names from the top; a second click reverses. Empty cells stay last.
function sortBy(heading) {
  const table = heading.closest("table");
  const numeric = "numeric" in heading.dataset;
  const before = heading.getAttribute("aria-sort");
  const ascending = before ? before === "descending" : !numeric || heading.classList.contains("rank");
  const key = (row) => {
    const cell = row.cells[heading.cellIndex];
    return (numeric ? cell.dataset.value : cell.textContent) ?? "";
  };
  const order = (a, b) => (numeric ? a - b : a.localeCompare(b, "en", { numeric: true }));
  const rows = [...table.tBodies[0].rows].sort((first, second) => {
    const [a, b] = [key(first), key(second)];
    if (a === "" || b === "") return (a === "") - (b === "");
    return ascending ? order(a, b) : order(b, a);
  });
  table.tBodies[0].append(...rows);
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
  item.append(element("b", scores), element("span", id, "id"));
  if (question) item.append(element("p", question, "question"));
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
