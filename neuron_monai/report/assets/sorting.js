// Sorts a table by the column whose head is clicked. A second click turns the order round.
for (const table of document.querySelectorAll("table.sortable")) {
  const byName = new Intl.Collator(undefined, { numeric: true }).compare;
  let column = 0;
  for (const head of table.tHead.rows[0].cells) {
    const index = (column += head.colSpan) - 1;
    const isName = head.classList.contains("name");
    const text = (row) => row.cells[index].textContent.trim();
    const number = (row) => (text(row) ? parseFloat(text(row).replaceAll(",", "")) : -1);
    const button = Object.assign(document.createElement("button"), { type: "button" });
    button.append(...head.childNodes);
    head.append(button);
    button.onclick = () => {
      const before = head.getAttribute("aria-sort");
      const rising = before ? before === "descending" : isName;
      table.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
      head.setAttribute("aria-sort", rising ? "ascending" : "descending");
      const compare = (a, b) => (isName ? byName(text(a), text(b)) : number(a) - number(b));
      table.tBodies[0].append(...[...table.tBodies[0].rows].sort((a, b) => (rising ? 1 : -1) * compare(a, b)));
    };
  }
}
