export { checkOutputFile, checkOutputFolder, writeFileAtomic, writeFolderAtomic } from './atomic-write.js';
export { checkFormatVersion, parseWith } from './schema.js';
export { readJson, readText } from './text.js';
