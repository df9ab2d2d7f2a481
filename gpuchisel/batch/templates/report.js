// Sorts, filters and pages the table. Only one page of rows is in the document at a time.
const table = document.getElementById("frames");
const search = document.getElementById("search");
const onlyBad = document.getElementById("only-bad");
const pageRows = Number(table.dataset.pageRows);
const headings = [...table.tHead.rows[0].cells];
let rows = [...table.tBodies[0].rows];
let page = 0;

function isWanted(row) {
  const matches = row.textContent.toLowerCase().includes(search.value.toLowerCase());
  return matches && (!onlyBad.checked || row.classList.contains("bad"));
}

function show(wantedPage) {
  const wanted = rows.filter(isWanted);
  const lastPage = Math.max(Math.ceil(wanted.length / pageRows) - 1, 0);
  page = Math.min(Math.max(wantedPage, 0), lastPage);
  const first = page * pageRows;
  const shown = wanted.slice(first, first + pageRows);
  shown.forEach((row) => (row.hidden = false));
  table.tBodies[0].replaceChildren(...shown);
  const place = shown.length ? `${first + 1} to ${first + shown.length} of ${wanted.length}` : "No frames";
  document.getElementById("place").textContent = place;
  document.getElementById("previous").disabled = page === 0;
  document.getElementById("next").disabled = page === lastPage;
}

// Empty cells come last, whichever way the column is sorted.
function sortBy(heading, column) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  headings.forEach((each) => each.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const isNumber = heading.classList.contains("number");
  const compare = isNumber ? (a, b) => a - b : new Intl.Collator(undefined, { numeric: true }).compare;
  const keyed = rows.map((row) => [row.cells[column].textContent, row]);
  keyed.sort(([a], [b]) => (a === "") - (b === "") || sign * compare(a, b));
  rows = keyed.map(([, row]) => row);
  show(0);
}

headings.forEach((heading, column) => heading.addEventListener("click", () => sortBy(heading, column)));
search.addEventListener("input", () => show(0));
onlyBad.addEventListener("change", () => show(0));
document.getElementById("previous").addEventListener("click", () => show(page - 1));
document.getElementById("next").addEventListener("click", () => show(page + 1));
show(0);
