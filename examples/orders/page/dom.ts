// Finds the page's elements. Text only ever enters them through `textContent`, so it stays text.

export function find<Found extends HTMLElement = HTMLElement>(
  selector: string,
  within: ParentNode = document,
): Found {
  const found = within.querySelector<Found>(selector);
  if (!found) throw new Error(`The page has no ${selector}.`);
  return found;
}

export const copyTemplate = (selector: string): HTMLElement =>
  find("li", document.importNode(find<HTMLTemplateElement>(selector).content, true));
