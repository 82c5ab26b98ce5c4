// A table that is wider than the page is stacked, so that no column is hidden.
function fitTables() {
  for (const table of document.querySelectorAll(".bd-article table.table")) {
    const names = [...table.querySelectorAll("thead th")].map((cell) => cell.textContent.trim());
    for (const cell of table.querySelectorAll("td")) {
      if (names[cell.cellIndex]) cell.dataset.column = names[cell.cellIndex];
    }
    table.classList.remove("stacked");
    table.classList.toggle("stacked", table.offsetWidth > table.parentElement.clientWidth + 1);
  }
}
addEventListener("load", fitTables);
addEventListener("resize", fitTables);
