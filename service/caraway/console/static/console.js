// Every page works without this file.

// A second click on a slow page would, for one, issue a second token.
document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.method !== "post") return;
  if (Date.now() - (form.dataset.sent || 0) < 1500) event.preventDefault();
  else form.dataset.sent = Date.now();
});

for (const button of document.querySelectorAll("[data-print]")) {
  button.hidden = false;
  button.addEventListener("click", () => window.print());
}

document.querySelector("[role=alert]")?.focus();
