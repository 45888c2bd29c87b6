// Asks for the page's sections, which the server has escaped, and replaces those that changed.
"use strict";

const PAUSE_MILLISECONDS = 1500;
const shown = new Map();

function complain(text) {
  const trouble = document.getElementById("trouble");
  trouble.textContent = text;
  trouble.hidden = !text;
}

async function refresh() {
  try {
    const news = await (await fetch("sections.json")).json();
    for (const [name, markup] of Object.entries(news.sections)) {
      if (shown.get(name) !== markup) document.getElementById(name).innerHTML = markup;
      shown.set(name, markup);
    }
    document.title = news.title;
    complain(news.trouble);
  } catch {
    complain("abcdist watch does not answer, so this page is out of date. The run is not affected.");
  }
  setTimeout(refresh, PAUSE_MILLISECONDS);
}

refresh();
