"""The one nested loop over meshes, regularizations, linearizations and linear iterations."""
