export function escapeHtml(text: string | number | boolean): string {
  return String(text).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

export function element(tag: string, text: string | number | boolean): string {
  return `<${tag}>${escapeHtml(text)}</${tag}>`;
}
