within ProcessPlants;
package Evaporators "Plants that can be swapped under one controller"
end Evaporators;
