export { checkOutputFile, checkOutputFolder, writeFileAtomic, writeFolderAtomic } from './atomic-write.js';
export { parseWith } from './schema.js';
export { readJson, readText } from './text.js';
