import base from '../../ava.config.js';

export default { ...base, files: ['test/public/*.check.ts'], timeout: '30m' };
