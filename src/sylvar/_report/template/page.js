for (const filter of document.querySelectorAll(".filter")) {
  const rows = [...filter.parentElement.querySelector("tbody").rows];
  const input = filter.querySelector("input");
  const show = () => {
    const wanted = input.value.trim().toLowerCase();
    let shown = 0;
    for (const row of rows) {
      const words = row.closest(".words") ? row.lastElementChild.textContent : "";
      row.hidden = !`${row.firstElementChild.textContent} ${words}`.toLowerCase().includes(wanted);
      shown += !row.hidden;
    }
    filter.querySelector("output").textContent = `${shown.toLocaleString("en")} of ${rows.length.toLocaleString("en")} rows`;
  };
  input.addEventListener("input", show);
  filter.hidden = false;
  show();
}
