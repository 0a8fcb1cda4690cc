within ProcessPlants;
package Reactors "Chemical reactors"
end Reactors;
